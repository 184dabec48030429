"""Readers and writers, on files as people really have them."""

import bz2
import contextlib
import gzip
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import BAL, PLANAR, SAMPLES, SPATIAL, TORO, read, text_of
from support import linux_only, run_python

import piazzi as pz
from piazzi import formats

VARIANTS = {
    "utf-8 bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf-16 without bom": lambda text: text.encode("utf-16-le"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "lower case": str.lower,
    "upper case": str.upper,
    "padded": lambda text: "\n  " + text.replace("\n", "  \n\n"),
    "no last line end": str.strip,
    "comments": lambda text: "# café\n" + text.replace("\n", " # note\n"),
    "latin-1 comment": lambda text: ("# café\n" + text).encode("latin-1"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "gzip in two members": lambda t: (
        gzip.compress(t[:20].encode()) + gzip.compress(t[20:].encode())
    ),
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("sample", SAMPLES)
def test_a_file_saved_another_way_gives_the_same_result(sample, variant):
    assert text_of(read(VARIANTS[variant](SAMPLES[sample]))) == text_of(read(SAMPLES[sample]))


def test_the_fields_of_each_format():
    graph, information = read(PLANAR), [[10, 1, 2], [1, 20, 3], [2, 3, 30]]
    assert (graph.pose_ids.tolist(), graph.fixed_ids.tolist()) == ([0, 1, 2], [1])
    assert graph.landmarks.tolist() == [[2, 0.25]]
    assert graph.edges.information[0].tolist() == information
    assert read(TORO).edges.information[0].tolist() == information
    scene = read(BAL)
    assert scene.camera_index.tolist() == [0, 1, 0, 1]
    assert scene.cameras[1].tolist() == [0.01, 0, 0, 1, 0, -5, 500, 0, 1e-9]


def test_fix_lines_or_else_the_lowest_id_of_each_part_are_held():
    graph = read(PLANAR)
    assert graph.to_problem().is_parameter_block_constant(graph.poses).tolist() == [0, 1, 0]
    edge = "EDGE_SE2 {} {} 1 0 0 1 0 0 1 0 1\n"
    graph = read(edge.format(9, 3) + edge.format(2**64 - 1, 2**53 + 1) + edge.format(9, 3))
    assert graph.pose_ids.tolist() == [3, 9, 2**53 + 1, 2**64 - 1]
    problem = graph.to_problem()
    assert problem.is_parameter_block_constant(graph.poses).tolist() == [1, 0, 1, 0]
    assert problem.num_residual_blocks == 3
    assert problem.evaluate().cost == 0


def test_line_order_and_quaternion_length_are_irrelevant():
    def cost(text):
        return read(text).to_problem().evaluate().cost

    assert_allclose(cost("\n".join(PLANAR.splitlines()[::-1])), cost(PLANAR))
    assert_allclose(cost(SPATIAL.replace("0.6", "6").replace("0.8", "8")), cost(SPATIAL))


def test_an_indefinite_information_matrix_is_projected_with_one_warning():
    with pytest.warns(pz.PiazziWarning, match="2 of 2") as caught:
        graph = read("EDGE_SE2 0 1 1 0 0 1 2 0 1 0 1\n" * 2)
    assert len(caught) == 1
    assert_allclose(graph.edges.information[0], [[1.5, 1.5, 0], [1.5, 1.5, 0], [0, 0, 1]])


def test_an_unknown_tag_is_never_dropped_silently():
    text = PLANAR + "EDGE_PRIOR 0 1 2\n"
    with pytest.raises(pz.FormatError, match=r"line 10.*EDGE_PRIOR"):
        read(text)
    with pytest.warns(pz.PiazziWarning, match="EDGE_PRIOR"):
        assert len(read(text, skip_unknown_tags=True).edges) == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no vertices"),
        (PLANAR.replace("1.1", "1,1"), "line 2.*1,1"),
        (PLANAR.replace("1.1", "nan"), "line 2.*nan"),
        (PLANAR.replace("1.1 ", ""), "line 2"),
        (PLANAR.replace("1.1", "1.1 4"), "line 2"),
        (PLANAR.replace("SE2 2", "SE2 1"), "line 3"),
        (PLANAR.replace("SE2 2", "SE2 -2"), "line 3"),
        (PLANAR.replace("SE2 1 2", "SE2 1 1"), "line 6"),
        (PLANAR.replace("SE2 1 2", "SE2 1 7"), "line 6"),
        (PLANAR.replace("FIX 1", "FIX 5"), "line 9"),
        (PLANAR + SPATIAL, "line 10"),
        (SPATIAL.replace("0.6 0.8", "0 0"), "line 2.*quaternion"),
        (BAL.replace("1 1 45", "1 2 45"), "line 5"),
        (BAL.replace("1 1 45", "1 0.5 45"), "line 5"),
        (BAL[:-6], "ends"),
        (BAL + "7\n", "line 30"),
        (gzip.compress(BAL.encode(), mtime=0)[:-20], "gzip"),
        (bz2.compress(BAL.encode())[:-20], "bzip2"),
    ],
)
def test_a_malformed_file_gets_its_line_and_cause(content, message):
    with pytest.raises(pz.FormatError, match=message):
        read(content)


@pytest.mark.slow
@linux_only
def test_a_lying_header_or_a_compression_bomb_allocates_little():
    code = """
        import gzip, io
        bomb = gzip.compress(bytes(1 << 24)) * 200
        for content in (b"5 5 1000000000000\\n0 0 1 1\\n", b"4000000000 1 1\\n0 0 1 1\\n", bomb):
            try:
                pz.formats.read(io.BytesIO(content))
            except (pz.FormatError, MemoryError) as error:
                print(type(error).__name__)
    """
    assert run_python(code, megabytes=200).split()[:2] == ["FormatError"] * 2


@pytest.mark.slow
@pytest.mark.parametrize("sample", SAMPLES)
def test_mutated_files_are_read_or_refused_and_never_crash(sample):
    random, words = np.random.default_rng(0), SAMPLES[sample].replace("\n", " \n ").split(" ")
    odd = [
        "",
        "0",
        "-1",
        "1e308",
        "-1e308",
        "1e-320",
        "1e999",
        "\n",
        "#",
        "\0",
        "é",
        "9" * 30,
        "FIX",
    ]
    accepted = 0
    for _ in range(1500):
        changed = list(words)
        for place in random.integers(len(words), size=random.integers(1, 4)):
            pool = odd if random.random() < 0.6 else words
            changed[place] = pool[random.integers(len(pool))]
        content = bytearray(" ".join(changed).encode())
        if random.random() < 0.2:
            content[random.integers(len(content))] = random.integers(256)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pz.PiazziWarning)
            try:
                dataset = read(bytes(content))
            except pz.FormatError:
                continue
            accepted += 1
            assert type(read(text_of(dataset))) is type(dataset)
            assert pz.solve(dataset.to_problem(), max_num_iterations=3).message
            if isinstance(dataset, formats.PoseGraph):
                with contextlib.suppress(pz.EvaluationError):
                    dataset.initialize()
    assert accepted > 50


def arrays_of(value):
    if isinstance(value, np.ndarray):
        return [value]
    return [array for field in vars(value).values() for array in arrays_of(field)]


@pytest.mark.parametrize("suffix", ["", ".gz", ".bz2"])
@pytest.mark.parametrize("sample", SAMPLES)
def test_what_is_written_reads_back_exactly(sample, suffix, tmp_path):
    dataset, path = read(SAMPLES[sample]), tmp_path / f"out{suffix}"
    pz.solve(dataset.to_problem())
    dataset.write(path)
    for pair in zip(arrays_of(formats.read(path)), arrays_of(dataset), strict=True):
        assert_array_equal(*pair)
    if suffix:
        assert {".gz": gzip, ".bz2": bz2}[suffix].open(path, "rt").read() == text_of(dataset)


def test_a_failed_write_leaves_the_existing_file_alone(tmp_path):
    scene, path = read(BAL), tmp_path / "scene.txt"
    path.write_text("precious")
    scene.points[1, 2] = np.nan
    with pytest.raises(ValueError, match="finite"):
        scene.write(path)
    assert [entry.read_text() for entry in tmp_path.iterdir()] == ["precious"]


@linux_only
def test_a_full_disk_leaves_the_existing_file_alone(tmp_path):
    (tmp_path / "scene.txt").write_text("precious")
    code = f"""
        import io, resource
        scene = pz.formats.read(io.StringIO({BAL!r}))
        resource.setrlimit(resource.RLIMIT_FSIZE, (50, 50))
        try:
            scene.write({str(tmp_path / "scene.txt")!r})
        except OSError as error:
            print(error)
    """
    assert "cannot write" in run_python(code)
    assert [entry.read_text() for entry in tmp_path.iterdir()] == ["precious"]


@pytest.mark.parametrize("name", ["intel.g2o", "smallGrid3D.g2o", "CSAIL_P_toro.graph"])
def test_written_graphs_load_in_gtsam(data, name, tmp_path):
    gtsam = pytest.importorskip("gtsam")
    graph, path = formats.read_g2o(data / "g2o" / name), tmp_path / "graph.g2o"
    graph.write(path)
    is_spatial = graph.poses.shape[1] == 7
    factors, values = gtsam.readG2o(str(path), is_spatial)
    assert (factors.size(), values.size()) == (len(graph.edges), len(graph.poses))
    last = (values.atPose3 if is_spatial else values.atPose2)(int(graph.pose_ids[-1]))
    assert_allclose(last.translation(), graph.poses[-1, : 2 + is_spatial])


def test_a_written_scene_loads_in_gtsam(tmp_path):
    gtsam = pytest.importorskip("gtsam")
    read(BAL).write(tmp_path / "scene.txt")
    scene = gtsam.readBal(str(tmp_path / "scene.txt"))
    assert (scene.numberCameras(), scene.numberTracks()) == (2, 2)
    assert_allclose(scene.track(1).point3(), [-0.5, 0.4, 0], atol=1e-6)
