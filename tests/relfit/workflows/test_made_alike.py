"""The way in which files were saved must not pick the winner."""

import io
import json
import shutil

import numpy as np
import pytest
import torch
from PIL import Image

import relfit
from feature_extractors import EmbedOptions, extract, is_serious
from feature_extractors.images.saving import Codec, OffGrid, Saving, Target
from relfit.exhibits.appearance import Appearances
from tests.helpers import write_named

pytestmark = pytest.mark.usefixtures("without_exhibits")

SIDE, COUNT = 16, 40
QUIETLY = {"extractor": f"pixels:{SIDE}", "progress": False}


def photos(seed, size=(SIDE, SIDE), count=COUNT):
    """Smooth colours, with grain that compression removes."""
    rng = np.random.default_rng(seed)
    small = rng.normal(120, 30, (count, 1, 1, 3)) + rng.normal(0, 35, (count, 4, 4, 3))
    smooth = np.array([Image.fromarray(one).resize(size, Image.BICUBIC) for one in small.clip(0, 255).astype("u1")])
    return (smooth + rng.normal(0, 6, smooth.shape)).clip(0, 255).astype("u1")


def digits(seed, count=COUNT):
    """White strokes on black."""
    grey = photos(seed, count=count)[..., 0]
    return 255 * (grey > np.quantile(grey, 0.8, (1, 2), keepdims=True)).astype("u1")


def saved(folder, images, suffix="png", **options):
    folder.mkdir(parents=True, exist_ok=True)
    for row, image in enumerate(images):
        Image.fromarray(image).save(folder / f"{row:03}.{suffix}", **options)
    return folder


def made_alike(**sources):
    """The first set is the reference."""
    return extract(sources, EmbedOptions(**QUIETLY), reference=next(iter(sources)), as_is=False)


def gap(extraction, first, second):
    """The root mean square between two sets' pixels, in levels."""
    return 255 * np.square(extraction.sets[first].features - extraction.sets[second].features).mean() ** 0.5


@pytest.mark.parametrize("options", [{"quality": 75}, {"quality": 30}, {"quality": 90, "subsampling": 0}])
@pytest.mark.parametrize("is_grey", [False, True])
def test_a_lossless_set_becomes_the_same_jpegs(tmp_path, options, is_grey):
    images = photos(0)[..., 0] if is_grey else photos(0)
    jpegs = saved(tmp_path / "jpeg", images, "jpg", **options)
    extraction = made_alike(array=images, png=saved(tmp_path / "png", images), jpeg=jpegs)
    assert gap(extraction, "png", "jpeg") == gap(extraction, "array", "jpeg") == 0
    assert (extraction.equalised.size, extraction.equalised.compressed) == (None, ["array", "png"])
    np.testing.assert_array_equal(extraction.sets["jpeg"].features, relfit.embed(jpegs, **QUIETLY))


@pytest.mark.parametrize(
    ("finer", "compressed"), [(76, None), (85, ["fine", "coarse"]), (95, ["fine"])], ids=["same", "near", "clear"]
)
def test_two_jpeg_qualities(tmp_path, finer, compressed):
    """Rounding again on the same grid would do the finer set more harm than the coarser one has suffered."""
    sets = {name: saved(tmp_path / name, photos(0), "jpg", quality=q) for name, q in [("fine", finer), ("coarse", 75)]}
    equalised = made_alike(**sets).equalised
    assert (equalised and equalised.compressed) == compressed


def test_the_last_compression_straddles_the_earlier_blocks():
    codec = Codec.of_files([Codec("JPEG", 75).encoded(Image.new("RGB", (8, 8)))])
    saved_once = codec(Image.fromarray(photos(0, (32, 32))[0, ..., 0]))
    on_grid, off_grid = (
        np.abs(np.subtract(step(saved_once), saved_once, dtype=int)) for step in (codec, OffGrid(codec))
    )
    assert on_grid.mean() < 0.1 < 0.5 < off_grid.mean() < 3


def test_colours_are_subsampled_alike(tmp_path):
    sets = {f"s{way}": saved(tmp_path / str(way), photos(0), "jpg", quality=90, subsampling=way) for way in (0, 2)}
    assert made_alike(**sets).equalised.compressed == ["s0"]


@pytest.mark.parametrize("quality", [40, 75, 90])
def test_the_quality_of_webp_is_found(quality):
    files = [Codec("WEBP", quality).encoded(Image.fromarray(image)) for image in photos(0, (64, 64), 8)]
    codec = Codec.of_files(files)
    assert codec.format == "WEBP"
    assert codec.is_like(Codec("WEBP", quality))


@pytest.mark.parametrize(("suffix", "options"), [("webp", {}), ("gif", {}), ("tif", {"compression": "jpeg"})])
def test_other_lossy_formats(tmp_path, suffix, options):
    sets = {
        "png": saved(tmp_path / "png", photos(0, (32, 32))),
        "lossy": saved(tmp_path / "lossy", photos(0, (32, 32)), suffix, **options),
    }
    assert made_alike(**sets).equalised.compressed == ["png"]


def test_lossless_webp_is_like_png(tmp_path):
    webp = saved(tmp_path / "webp", photos(1), "webp", lossless=True)
    assert made_alike(png=saved(tmp_path / "png", photos(0)), webp=webp).equalised is None


def test_all_get_the_smallest_size_and_then_the_compression(tmp_path):
    large = photos(0, (32, 32))
    small = [np.asarray(Image.fromarray(image).resize((SIDE, SIDE), Image.BICUBIC)) for image in large]
    extraction = made_alike(large=saved(tmp_path / "large", large), small=saved(tmp_path / "small", small, "jpg"))
    assert gap(extraction, "large", "small") == 0
    assert str(extraction.equalised) == (
        "To make the sets alike, relfit cropped and scaled large to 16 × 16, and compressed large as JPEG. "
        "A lack of resolution is therefore not counted."
    )
    np.testing.assert_array_equal(extraction.sets["large"].pictures([3])[3], large[3])


def test_large_sets_are_compressed_alike_before_they_are_scaled(tmp_path):
    large = photos(0, (32, 32))
    sets = {"png": saved(tmp_path / "png", large), "jpeg": saved(tmp_path / "jpeg", large, "jpg", quality=20)}
    assert gap(made_alike(real=photos(1), **sets), "png", "jpeg") == 0


def test_a_large_model_does_not_take_on_the_traces_of_a_large_reference(tmp_path):
    large = photos(0, (32, 32))
    small = np.stack([Image.fromarray(image).resize((SIDE, SIDE), Image.BICUBIC) for image in large])
    real = saved(tmp_path, photos(1, (32, 32)), "jpg", quality=20)
    assert gap(made_alike(real=real, large=large, small=small), "large", "small") == 0


def test_traces_that_cannot_be_evened_out_are_named(tmp_path):
    large = saved(tmp_path, photos(0, (32, 32)), "jpg")
    (warning,) = made_alike(real=photos(1), large=large, small=photos(2)).warnings
    assert "The images of large were compressed before they were scaled down" in warning
    assert made_alike(real=photos(1), large=large, as_large=photos(2, (32, 32))).warnings == []
    assert made_alike(real=large, a=photos(1), b=photos(2)).warnings == []


def test_a_reference_of_mixed_shapes_is_cropped_to_the_samples(tmp_path):
    middles = photos(0)
    margins = [[(0, 0), (2 + row % 5,) * 2, (0, 0)] if row % 3 else [(3, 3), (0, 0), (0, 0)] for row in range(COUNT)]
    real = saved(tmp_path / "real", list(map(np.pad, middles, margins)))
    extraction = made_alike(real=real, model=middles)
    assert extraction.equalised.size == (SIDE, SIDE)
    assert gap(extraction, "real", "model") == 0


def test_sets_that_are_mixed_alike_are_left_alone():
    rng = np.random.default_rng(0)
    for _ in range(50):
        savings = [
            Saving(list(map(tuple, rng.integers(300, 640, (64, 2)))), list(rng.random(64) < 0.7), Codec("WEBP", 80))
            for _ in range(3)
        ]
        assert Target.of(savings) == Target()


def test_the_cache_keeps_each_form_apart(tmp_path):
    png = saved(tmp_path / "png", photos(0))
    plain = relfit.embed(png, **QUIETLY)
    for quality, embedded in [(20, COUNT), (80, COUNT), (20, 0)]:
        extraction = made_alike(png=png, jpeg=saved(tmp_path / str(quality), photos(0), "jpg", quality=quality))
        assert (gap(extraction, "png", "jpeg"), extraction.sets["png"].embedded) == (0, embedded)
    np.testing.assert_array_equal(relfit.embed(png, **QUIETLY), plain)


def grain(images):
    """A network that sees only what compression and scaling change."""
    return images.diff(dim=-1).diff(dim=-1).abs().mean((-1, -2))


def test_the_file_format_wins_only_as_it_is(tmp_path):
    models = {"png": saved(tmp_path / "png", photos(0)), "jpeg": saved(tmp_path / "jpeg", photos(1), "jpg")}
    real, options = saved(tmp_path / "real", photos(2), "jpg"), {"extractor": grain, "progress": False}
    fair = relfit.compare(models, real, **options)
    assert (fair.better, list(filter(is_serious, fair.warnings))) == (None, [])
    assert fair.to_dict()["equalised"] == {"size": None, "resized": [], "compressed": ["png"], "formats": ["JPEG"]}
    assert all("relfit compressed png as JPEG" in text for text in (fair.summary(), fair.to_html(), fair.to_table()))
    with pytest.warns(relfit.InputWarning, match="differ in compression, and were read as they are"):
        unfair = relfit.compare(models, real, as_is=True, **options)
    assert (unfair.better, unfair.equalised) == ("jpeg", None)
    diagnosis = relfit.diagnose(models["png"], real, **options)
    assert not diagnosis.test.rejected
    assert all("compressed png as JPEG" in text for text in (diagnosis.summary(), str(diagnosis), diagnosis.to_html()))


def test_compression_is_not_named_as_a_fault_in_how_images_look(tmp_path):
    sets = made_alike(real=saved(tmp_path, photos(0), "jpg", quality=10), model=photos(0)).sets
    real, model = (Appearances(sets).of(name, [3])[3] for name in sets)
    np.testing.assert_array_equal(real, model)


def test_stopping_early_treats_every_look_alike(tmp_path):
    models = {"png": photos(0, count=700), "jpeg": saved(tmp_path / "jpeg", photos(1, count=700), "jpg")}
    result = relfit.compare(models, photos(2, count=700), extractor=grain, stop_early=True, tests="mmd", progress=False)
    assert result.early_stop.stopped_at > 1
    assert (result.better, result.equalised.compressed) == (None, ["reference", "png"])


def test_feature_files_go_back_to_their_images_or_are_refused(tmp_path, cli):
    folders = [saved(tmp_path / "real", photos(2), "jpg", quality=95), saved(tmp_path / "a", photos(0))]
    folders.append(saved(tmp_path / "b", photos(1), "jpg", quality=50))
    flags = ["--extractor", "pixels:4", "--tests", "mmd", "--json"]
    files = [folder.with_suffix(".npz") for folder in folders]
    for folder, file in zip(folders, files, strict=True):
        cli("embed", folder, "-o", file, *flags[:2])
    expected = json.loads(cli("compare", *folders, *flags).out)["tests"]["rel-mmd"]["difference"]
    shutil.rmtree(folders[2])  # the coarsest needs no change
    result = json.loads(cli("compare", *files, *flags[2:]).out)
    assert result["tests"]["rel-mmd"]["difference"] == expected
    assert result["equalised"]["compressed"] == ["real.npz", "a.npz"]
    saved(folders[1], photos(5))
    assert "the images of a.npz, which were not found" in " ".join(cli("compare", *files, code=2).err.split())
    assert json.loads(cli("compare", *files, *flags[2:], "--as-is").out)["equalised"] is None


def test_an_old_feature_file_learns_its_tables_from_its_images(tmp_path, cli):
    cli("embed", saved(tmp_path / "jpeg", photos(0), "jpg"), "-o", tmp_path / "old.npz", "--extractor", "pixels:16")
    arrays = dict(np.load(tmp_path / "old.npz"))
    source = json.loads(arrays["source"].item())
    np.savez(tmp_path / "old.npz", **arrays | {"source": json.dumps(source | {"codec": None, "quantiles": []})})
    assert gap(made_alike(old=tmp_path / "old.npz", png=photos(0)), "old", "png") == 0
    with pytest.raises(relfit.InputError, match="does not record how it was compressed"):
        relfit.Monitor(tmp_path / "old.npz", progress=False).update(photos(1))


def test_grids_are_not_scaled_down_to_one_tile(tmp_path):
    tiles = np.pad(photos(0, count=4 * COUNT), [(0, 0), (2, 0), (2, 0), (0, 0)]).reshape(COUNT, 2, 2, 18, 18, 3)
    grids = np.pad(tiles.transpose(0, 1, 3, 2, 4, 5).reshape(COUNT, 36, 36, 3), [(0, 0), (0, 2), (0, 2), (0, 0)])
    with pytest.raises(relfit.InputError, match="its images are grids, with tiles of 16 × 16"):
        made_alike(real=photos(1), model=saved(tmp_path, grids))


def test_a_monitor_brings_its_reference_to_the_first_checkpoint_and_resumes(tmp_path):
    real, small = photos(0, (32, 32), 100), photos(1)
    scaled = np.stack([Image.fromarray(image).resize((SIDE, SIDE), Image.BICUBIC) for image in real])
    options = {"extractor": grain, "progress": False}
    monitor, plain, resumed = (relfit.Monitor(images, **options) for images in (real, scaled, real))
    with pytest.warns(relfit.InputWarning, match="cropped and scaled reference to 16 × 16"):
        assert monitor.update(small) == plain.update(small)
    torch.save(monitor.state_dict(), file := io.BytesIO())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert resumed.update(photos(2)).difference == pytest.approx(plain.update(photos(2)).difference)
    with pytest.raises(relfit.InputError, match="smaller or more compressed than the run's earlier"):
        resumed.update(saved(tmp_path, photos(3), "jpg"))
    assert len(resumed.history) == 2
    with pytest.warns(relfit.InputWarning, match="scaled samples .32 × 32, lossless. to 16 × 16"):
        assert plain.update(photos(4, (32, 32))).status != "failed"
    with pytest.warns(relfit.InputWarning, match="were read as they are"):
        assert relfit.Monitor(real, as_is=True, **options).update(small).distance != plain.history[0]["distance"]


def test_track_judges_earlier_checkpoints_again_when_a_later_one_is_compressed(tmp_path):
    def run(*suffixes):
        sets = [saved(tmp_path / f"{seed}{way}", photos(seed), way) for seed, way in enumerate(suffixes)]
        return relfit.track(dict(enumerate(sets[1:])), sets[0], extractor=grain, progress=False)

    mixed, alike = run("png", "png", "png", "jpg"), run("jpg", "jpg", "jpg", "jpg")
    assert mixed.checkpoints == alike.checkpoints
    assert (mixed.equalised.compressed, alike.equalised) == (["reference", "samples (16 × 16, lossless)"], None)
    assert "To make the sets alike" in str(mixed)


def test_score_reads_files_as_they_are_but_as_many_of_each(tmp_path, rng):
    models = {"few": rng.normal(size=(100, 32)), "many": rng.normal(size=(2000, 32)) + 0.15}
    with pytest.warns(relfit.InputWarning, match=r"scored on 100 random samples.*many has 2,000"):
        scores = relfit.score(models, rng.normal(size=(2000, 32)), metrics="fid", progress=False)
    assert scores["few"]["fid"].value < scores["many"]["fid"].value
    assert scores["many"]["fid"].count == 100
    sets = saved(tmp_path / "a", photos(0)), saved(tmp_path / "b", photos(1), "jpg")
    with pytest.warns(relfit.InputWarning, match="were read as they are"):
        fid = relfit.score({"a": sets[0]}, sets[1], metrics="fid", extractor="pixels:2")["a"]["fid"].value
    assert fid == pytest.approx(relfit.fid(*(relfit.embed(folder, extractor="pixels:2") for folder in sets)))


@pytest.mark.parametrize(
    ("samples", "strays", "of_reference"),
    [
        ("{}_fake_B.png", "{}_real_A.png", False),
        ("{}_fake_B.png", "{}_mask.png", False),
        ("{}.png", "{}.edges.png", False),
        ("fake/{}.png", "real/{}.png", False),
        ("real/{}.png", "fake/{}.png", True),
        ("{}.png", "{}_mask.png", True),
    ],
)
def test_the_one_kind_that_is_meant_is_kept(tmp_path, samples, strays, of_reference):
    write_named(write_named(tmp_path, photos(0), samples), photos(1), strays)
    extraction = made_alike(set=tmp_path) if of_reference else made_alike(real=photos(2), set=tmp_path)
    assert set(extraction.sets["set"].names) == set(map(samples.format, range(COUNT)))
    (remark,) = extraction.warnings
    assert f"Only the 40 like {samples.format(0)} were used" in remark


@pytest.mark.parametrize(
    "kinds", [("{}_fake_A.png", "{}_fake_B.png"), ("{}.bmp", "{}.png"), ("input/{}.png", "mask/{}.png")]
)
def test_kinds_that_could_each_be_meant_are_refused_with_a_pattern_that_works(tmp_path, monkeypatch, kinds):
    monkeypatch.chdir(tmp_path)
    write_named(write_named(tmp_path / "set", photos(0), kinds[0]), photos(1), kinds[1])
    with pytest.raises(relfit.InputError, match="several kinds of image") as refusal:
        made_alike(real=photos(2), set="set")
    pattern = str(refusal.value).split("'")[1]
    assert set(made_alike(real=photos(2), set=pattern).sets["set"].names) == {
        kinds[0].format(row).rpartition("/")[2] for row in range(COUNT)
    }


@pytest.mark.parametrize("count", [1, 15])
def test_grids_among_the_samples_are_left_out(tmp_path, count):
    write_named(saved(tmp_path, photos(0)), photos(1, (64, 64), count), "all{}.png")
    extraction = made_alike(real=photos(2), set=tmp_path)
    assert (len(extraction.sets["set"]), extraction.equalised) == (COUNT, None)
    assert "Those were left out" in extraction.warnings[0]


@pytest.mark.parametrize("stray", [-0.3, -1, 7, 300])
def test_a_stray_value_does_not_change_the_range(stray):
    values = photos(0) / 255
    values[3, 0, 0, 0] = stray
    assert made_alike(set=values).sets["set"].value_range == (0, 1)


def test_a_few_stars_on_black_are_no_strays():
    sky = np.zeros((COUNT, SIDE, SIDE))
    sky[:, 3, 4] = np.linspace(100, 255, COUNT)
    assert made_alike(set=sky).sets["set"].value_range == (0, 255)


@pytest.mark.parametrize("bits", [10, 12, 16])
def test_the_depth_of_sixteen_bit_images_is_found(tmp_path, bits):
    grey = photos(0)[..., 0]
    deep = np.round(grey / 255 * (2**bits - 1)).astype("u2")
    extraction = made_alike(plain=grey, array=deep, files=saved(tmp_path, deep))
    assert gap(extraction, "plain", "array") == gap(extraction, "plain", "files") == 0


@pytest.mark.parametrize(
    ("images", "slip", "cause"),
    [
        (digits, lambda levels: 255 - levels, "inverted"),
        (photos, lambda levels: (2 * levels - 255).clip(0), "darker half clipped"),
        (photos, lambda levels: (levels + 255) / 2, "only grey to white"),
        (digits, lambda levels: (levels + 255) / 2, "only grey to white"),
        (photos, lambda levels: levels / 16, "16 times too dark"),
        (digits, lambda levels: levels / 255, "only the levels 0 and 1"),
    ],
)
def test_a_slip_in_saving_is_named_in_either_set(images, slip, cause):
    slipped = slip(images(0).astype(float)).astype("u1")
    with pytest.raises(relfit.InputError, match=rf"the images of model [^.]*{cause}"):
        made_alike(real=images(1), model=slipped)
    with pytest.raises(relfit.InputError, match=cause):
        made_alike(real=slipped, model=images(1))


@pytest.mark.filterwarnings("ignore::relfit.InputWarning")
@pytest.mark.parametrize("images", [digits, photos])
@pytest.mark.parametrize(("level", "noise"), [(128, 0), (128, 10), (190, 10), (3, 1), (250, 2)])
def test_an_untrained_model_is_judged_and_loses(images, level, noise, rng):
    flat = rng.normal(level, noise, images(0).shape).clip(0, 255).astype("u1")
    assert relfit.compare({"flat": flat, "good": images(0)}, images(1), tests="mmd", **QUIETLY).better == "good"


def test_a_feature_file_shows_a_slip_too(tmp_path, cli):
    cli("embed", saved(tmp_path / "model", 255 - digits(0)), "-o", tmp_path / "model.npz", "--extractor", "pixels:16")
    with pytest.raises(relfit.InputError, match="inverted"):
        made_alike(real=digits(1), model=tmp_path / "model.npz")


def test_a_nearly_black_reference_gives_no_verdict(rng):
    with pytest.raises(relfit.InputError, match="The images of real are nearly black"):
        made_alike(real=photos(0) // 30, model=digits(0))


@pytest.mark.filterwarnings("ignore::relfit.InputWarning")
def test_one_inverted_checkpoint_has_failed_and_two_end_the_run():
    run = {1: digits(1), 2: 255 - digits(2), 3: digits(3)}
    assert relfit.track(run, digits(0), **QUIETLY).checkpoints[1].status == "failed"
    run[4] = 255 - digits(4)
    with pytest.raises(relfit.InputError, match="inverted"):
        relfit.track(run, digits(0), **QUIETLY)
    assert len(relfit.track(run, digits(0), as_is=True, **QUIETLY).judged) == 4


def test_a_model_that_is_merely_too_bright_is_not_taken_for_a_negative(rng):
    real, bright = (np.clip(rng.normal(mean, 35, (40, 8, 8, 3)), 0, 255).astype("u1") for mean in (116, 140))
    assert relfit.diagnose(bright, real, extractor="pixels:2").test.rejected
