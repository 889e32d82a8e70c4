"""Draws the manual's images, but for the screenshots: python docs/images/draw.py [PAGE ...]

A page is followed in an empty folder, so its images come from the very scenarios and code that it shows.
"""

import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib
import numpy as np
from matplotlib import pyplot
from matplotlib.patches import ConnectionPatch
from PIL import Image

import metapop
from metapop.cli.entry import run_command

HERE = Path(__file__).resolve().parent
HAWK, DOVE, GREY = "#D55E00", "#0072B2", "#555555"
WIDEST, COLOURS = 1200, 128


def figure_of(folder: str, name: str) -> str:
    return f"outputs/{folder}/figures/{name}.png"


# By page and image: the file that following the page leaves.
IMAGES = {
    "tutorial": {
        "idea": "idea.png",
        "tutorial_plain": figure_of("mine", "portrait"),
        "tutorial_space": figure_of("slope", "density"),
        "tutorial_motion": figure_of("moving", "density"),
        "tutorial_mutation": figure_of("mutants", "density"),
        "tutorial_paths": figure_of("mutants", "trajectories"),
        "tutorial_finite": figure_of("flocks", "density"),
        "tutorial_patches": figure_of("woods", "space_time"),
    },
    "recipes": {
        "recipe_stag": figure_of("stag_portrait", "portrait"),
        "recipe_goods": figure_of("goods_equilibria", "equilibria"),
        "recipe_cycles": "cycles.png",
    },
    "equilibria": {
        "portrait_places": figure_of("drift_portrait", "portrait"),
        "portrait_line": figure_of("repeated_portrait", "portrait"),
    },
    "fixation": {
        "invasions": figure_of("repeated_fixation", "invasions"),
        "invasions_roles": figure_of("sexes_fixation", "invasions"),
        "gradient_curve": figure_of("few_hawks_portrait", "gradient"),
        "gradient_triangle": "gradient_triangle.png",
    },
    "fitting": {"fit": figure_of("variant_fit", "fit")},
    "results": {"analysis": "analysis.png", "plane": figure_of("commons_portrait", "plane")},
    "commands": {"sweep": figure_of("drift_mutation_sweep", "sweep")},
    "gallery": {
        "gallery_plane": figure_of("dilemmas_sweep", "sweep"),
        "gallery_basins": "basins.png",
        "gallery_logit": figure_of("logit_equilibria", "equilibria"),
        "gallery_hosts": figure_of("host_parasite", "density"),
        "gallery_commons": figure_of("commons", "plane"),
        "gallery_hedging": figure_of("bet_hedging_sweep", "sweep"),
        "gallery_therapy": figure_of("adaptive_therapy", "trajectories"),
        "gallery_dilemma": figure_of("prisoners_dilemma", "density"),
        "gallery_waves": figure_of("rock_paper_scissors", "mean_frequency"),
        "gallery_spiral": figure_of("spirals", "patches"),
        "gallery_seasons": figure_of("seasons", "density"),
        "gallery_cline": figure_of("cline", "density"),
        "gallery_step": "two_habitats.png",
        "gallery_sizes": figure_of("hawks_by_chance_sweep", "sweep"),
        "gallery_fixation": "fixation_cline.png",
        "gallery_star": "amplifier.png",
        "gallery_hills": figure_of("two_hills", "occupancy"),
        "gallery_mixing": figure_of("drift_mutation_mixing_sweep", "sweep"),
        "gallery_levels": "two_levels.png",
        "gallery_haystacks": figure_of("haystacks_sweep", "sweep"),
        **{
            f"paper_{name}": figure_of("paper", name)
            for name in ("random_motion", "drift", "mutation", "drift_mutation", "convergence")
        },
    },
}


def draw_the_idea() -> None:
    """Four subpopulations of the tutorial's last scenario as flocks, above all of them as points."""
    model = metapop.MetapopModel("mutants.toml", agents=3000, duration=15)
    model.run_model()
    y, hawks = model.y[:, 0], model.x[:, 0]
    # A unit of the upper axes is 1.125 inches both ways, so that the flocks are round.
    figure = pyplot.figure(figsize=(10, 5))
    above = figure.add_axes((0.08, 0.575, 0.9, 0.405), xlim=(-4, 4), ylim=(-0.6, 1.2))
    above.set_axis_off()
    below = figure.add_axes((0.08, 0.08, 0.9, 0.47), xlim=(-4, 4), ylim=(0, 1), ylabel="frequency of hawks")
    below.scatter(y, hawks, s=6, color="#999999", alpha=0.6, linewidths=0)
    below.set_xticks([-3, 0, 3], ["← fights are cheap", "position", "fights are dear →"])
    below.tick_params(axis="x", length=0, pad=8)
    below.spines[["top", "right"]].set_visible(False)
    below.text(-3.9, 0.06, "Each point is one subpopulation", color=GREY)

    flocks = (
        (-3, 0.85, "A subpopulation:\none local group"),
        (-1, 0.5, "Selection: what pays\nbest here spreads"),
        (1, 0.33, "Motion: the group\ndrifts and wanders"),
        (3, 0.48, "Mutation: now and then,\nsome switch strategy"),
    )
    # A sunflower's seeds fill a disc evenly.
    birds, shuffle = np.arange(40), np.random.default_rng(1).permutation
    disc = 0.46 * np.sqrt((birds + 0.5) / len(birds)) * np.exp(2.39996j * birds)
    for place, share, words in flocks:
        one = np.hypot((y - place) / 2, hawks - share).argmin()
        at, is_hawk = y[one], shuffle(birds) < round(hawks[one] * len(birds))
        above.text(at, 0.68, words, ha="center", va="bottom")
        above.add_patch(pyplot.Circle((at, 0), 0.55, facecolor="#f2f2f2", edgecolor=GREY))
        above.scatter(at + disc.real, disc.imag, s=55, c=np.where(is_hawk, HAWK, DOVE), linewidths=0)
        below.plot(at, hawks[one], "o", color="black", markersize=7)
        ends = (at, -0.55), (at, hawks[one])
        figure.add_artist(ConnectionPatch(*ends, above.transData, below.transData, color=GREY, linestyle=":"))
        if words.startswith("Motion"):
            for side in (-1, 1):
                above.arrow(at + 0.6 * side, 0, 0.16 * side, 0, width=0.02, head_length=0.1, color=GREY)
        elif words.startswith("Mutation"):
            mutants = disc[is_hawk][::2]
            above.scatter(at + mutants.real, mutants.imag, s=70, facecolors="none", edgecolors="black")
    above.text(-3.7, 0.12, "hawks", ha="right", va="center", color=HAWK, weight="bold")
    above.text(-3.7, -0.12, "doves", ha="right", va="center", color=DOVE, weight="bold")
    figure.savefig("idea.png", dpi=120)


def finish(page: str, names: dict) -> None:
    """What a page's images need beyond its own blocks."""
    if page == "tutorial":
        with matplotlib.rc_context({"font.size": 11}):
            draw_the_idea()
    elif page == "recipes":
        names["figure"].savefig("cycles.png", dpi=110)
    elif page == "fixation":
        names["axes"].figure.savefig("gradient_triangle.png", dpi=110)
    elif page == "gallery" and run_command(["paper"]):
        raise SystemExit("metapop paper failed")


def save_small(source: str, name: str) -> None:
    with Image.open(source) as opened:
        image = opened.convert("RGB")
    image.thumbnail((WIDEST, 2 * WIDEST), Image.Resampling.LANCZOS)
    # Median cut would spend the colours on large areas, and lose those of thin lines.
    few = image.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=2, dither=Image.Dither.NONE)
    few.save(HERE / f"{name}.png", optimize=True)


def main(pages: list[str]) -> None:
    if unknown := set(pages) - set(IMAGES):
        raise SystemExit(f"no images on {', '.join(sorted(unknown))}; choose from {', '.join(IMAGES)}")
    sys.path.insert(0, str(HERE.parents[1] / "tests"))
    from manual import follow

    matplotlib.use("agg")
    for page in pages or IMAGES:
        with TemporaryDirectory() as folder, chdir(folder):
            names: dict = {}
            list(follow(HERE.parent / f"{page}.md", names))
            finish(page, names)
            for name, source in IMAGES[page].items():
                save_small(source, name)
        pyplot.close("all")


if __name__ == "__main__":
    main(sys.argv[1:])
