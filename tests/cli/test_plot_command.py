import numpy as np
import pytest
from PIL import Image

import metapop
from metapop.cli.entry import run_command


@pytest.mark.long
def test_plot_redraws_a_saved_run_and_keeps_the_users_files(small_result, tmp_path):
    folder = small_result.save(tmp_path / "run", figures=False)
    (folder / "figures").mkdir()
    (folder / "figures/density.pdf").write_text("mine")
    for options in (["--format", "pdf"], ["--format", "PDF"], ["--format", "svg"], ["--animate"]):
        assert run_command(["plot", str(folder), *options]) == 0
    for suffix, start in (("pdf", b"%PDF"), ("svg", b"<?xml"), ("png", b"\x89PNG")):
        assert (folder / f"figures/density.{suffix}").read_bytes().startswith(start)
    assert (folder / "report.html").read_text(encoding="utf-8").count("data:image/png") == 6
    with Image.open(folder / "figures/density.gif") as film:
        first = np.array(film.convert("RGB"))
        film.seek(film.n_frames - 1)
        assert film.n_frames == 33
        assert (np.array(film.convert("RGB")) != first).mean() > 0.01

    # They count as the result's own.
    metapop.load_result(folder).save(folder, figures=False, overwrite=True)
    assert [(path.name, path.read_text()) for path in folder.glob("figures/*")] == [
        ("density.kept-1.pdf", "mine")
    ]


@pytest.mark.long
def test_plot_can_write_elsewhere_and_needs_a_result(small_result, tmp_path, capsys):
    folder = small_result.save(tmp_path / "run", figures=False)
    assert run_command(["plot", str(folder), "--out", str(tmp_path / "paper"), "--format", "svg"]) == 0
    assert len(list(tmp_path.glob("paper/*.svg"))) == 6
    assert not (folder / "figures").exists()
    assert run_command(["plot", str(tmp_path)]) == 2
    assert "is not a result folder" in capsys.readouterr().err


def test_plot_refuses_a_read_only_folder(small_result, tmp_path, capsys):
    folder = small_result.save(tmp_path / "run", figures=False)
    (folder / "figures").mkdir(mode=0o555)
    assert run_command(["plot", str(folder)]) == 2
    assert "figures: is read-only" in capsys.readouterr().err
