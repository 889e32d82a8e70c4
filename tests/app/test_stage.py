import pytest

import metapop

solara = pytest.importorskip("solara")


def test_a_step_taken_while_a_new_scene_is_drawn_is_shown(monkeypatch):
    from metapop.app import stage
    from metapop.app.session import PageModel, Session

    model = PageModel(Session(metapop.load_scenario("drift", {"run.agents": 50, "record.frames": 30})))
    scene_of = stage.scene_of

    def overtaken(*arguments):
        scene = scene_of(*arguments)
        if model.t == 0:
            model.step()
        return scene

    monkeypatch.setattr(stage, "scene_of", overtaken)
    box, context = solara.render(stage.Stage(model, "", print), handle_error=False)
    try:
        assert box.children[0].scene["time"] == "t = 1 of 30"
    finally:
        context.close()
