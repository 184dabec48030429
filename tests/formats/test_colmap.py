"""COLMAP's camera models and files, with pycolmap as the oracle."""

import copy
import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import differences, linearize

import piazzi as pz
from piazzi._cli import main

pycolmap = pytest.importorskip("pycolmap")
ENCODINGS = pytest.mark.parametrize("encoding", ["text", "binary"])


def synthetic(path, encoding="binary", cameras_per_rig=2, model="SIMPLE_RADIAL", points=40):
    """Writes a noisy model of two rigs."""
    pycolmap.set_random_seed(0)
    camera = pycolmap.Camera.create_from_model_name(1, model, 1280.0, 1024, 768)
    options = pycolmap.SyntheticDatasetOptions(
        num_rigs=2, num_cameras_per_rig=cameras_per_rig, num_frames_per_rig=3, num_points3D=points
    )
    options.num_points2D_without_point3D = 2
    options.camera_model_id, options.camera_params = camera.model, camera.params
    theirs = pycolmap.synthesize_dataset(options)
    noise = pycolmap.SyntheticNoiseOptions(point2D_stddev=0.5, point3D_stddev=0.02)
    pycolmap.synthesize_noise(noise, theirs)
    path.mkdir(exist_ok=True)
    getattr(theirs, f"write_{encoding}")(path)
    return theirs


def cost_of(theirs):
    total = 0.0
    for image in theirs.images.values():
        seen = image.get_observation_points2D()
        points = np.array([theirs.points3D[each.point3D_id].xyz for each in seen])
        pixels = image.camera.img_from_cam(image.cam_from_world() * points)
        total += np.nansum((pixels - [each.xy for each in seen]) ** 2) / 2
    return total


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def test_all_models_of_pycolmap_are_there():
    assert set(pz.cameras.MODELS) == set(pycolmap.CameraModelId.__members__) - {"INVALID"}


@pytest.mark.parametrize("model", pz.cameras.MODELS)
def test_a_projection_is_pycolmaps_with_right_derivatives(model, random):
    camera = pycolmap.Camera.create_from_model_name(1, model, 500.0, 640, 480)
    parameters = camera.params * random.uniform(0.9, 1.1, len(camera.params))
    parameters[camera.extra_params_idxs()] += random.uniform(
        0.02, 0.1, len(camera.extra_params_idxs())
    )
    camera.params = parameters
    assert camera.params_info.replace(" ", "") == ",".join(pz.cameras.MODELS[model])
    points = np.r_[[[0, 0, 2], [1e-4, 0, 1]], random.normal([0, 0, 3], 0.6, (20, 3)), [[1, 1, -4]]]
    pixels = pz.cameras.project(camera.model, parameters, points)
    assert_allclose(pixels, camera.img_from_cam(points), rtol=1e-11)

    def project(values):
        return pz.cameras.project(model.lower(), values[3:], values[:3])

    for point in points[:3]:
        values = np.r_[point, parameters]
        assert_allclose(linearize(project, values)[1], differences(project, values), 1e-7, 1e-7)


@ENCODINGS
@pytest.mark.parametrize("model", ["SIMPLE_RADIAL", "OPENCV_FISHEYE", "EQUIRECTANGULAR"])
def test_rigs_are_adjusted_to_pycolmaps_cost_and_written_back(encoding, model, tmp_path):
    theirs = synthetic(tmp_path / "in", encoding, model=model)
    ours = pz.formats.read(tmp_path / "in")
    summary = pz.solve(ours.to_problem(), function_tolerance=1e-10, max_num_iterations=200)
    assert_allclose(summary.initial_cost, cost_of(theirs))
    ours.write(tmp_path / "out")
    written = pycolmap.Reconstruction(tmp_path / "out")
    assert_allclose(cost_of(written), summary.final_cost)
    error = written.compute_mean_reprojection_error()
    written.update_point_3d_errors()
    if model != "EQUIRECTANGULAR":  # There pycolmap measures angles, and we measure pixels.
        assert_allclose(error, written.compute_mean_reprojection_error())
    pycolmap.bundle_adjustment(theirs, pycolmap.BundleAdjustmentOptions(print_summary=False))
    assert_allclose(summary.final_cost, cost_of(theirs), rtol=1e-3)


def test_what_is_not_changed_comes_back_bit_for_bit(tmp_path):
    synthetic(tmp_path / "in")
    pickle.loads(pickle.dumps(pz.formats.read(tmp_path / "in"))).write(
        tmp_path / "text", binary=False
    )
    copy.deepcopy(pz.formats.read(tmp_path / "text")).write(tmp_path / "out", binary=True)
    assert contents(tmp_path / "out") == contents(tmp_path / "in")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lund_door", "vesta"])
def test_the_command_adjusts_a_real_model(data, name, tmp_path, capsys):
    source, plot = data / "colmap" / name, tmp_path / "plot.png"
    assert (
        main(["solve", str(source), "-o", str(tmp_path / "out"), "--json", "--plot", str(plot)])
        == 0
    )
    summary, theirs = json.loads(capsys.readouterr().out), pycolmap.Reconstruction(source)
    assert_allclose(summary["initial_cost"], cost_of(theirs), 1e-3, 1e-15)
    written = pycolmap.Reconstruction(tmp_path / "out")
    assert_allclose(summary["final_cost"], cost_of(written), 1e-6, 1e-15)
    assert summary["termination_type"] == "CONVERGENCE"
    assert contents(tmp_path / "out").keys() == contents(source).keys()
    assert plot.stat().st_size > 5000


@pytest.mark.parametrize("cameras_per_rig", [1, 2])
@pytest.mark.parametrize("refine_sensor_poses", [False, True])
def test_the_gauge_is_fixed_and_no_more(cameras_per_rig, refine_sensor_poses, tmp_path):
    synthetic(tmp_path, cameras_per_rig=cameras_per_rig)
    model = pz.formats.read(tmp_path)
    problem = model.to_problem(refine_sensor_poses=refine_sensor_poses)
    fixed = pz.solve(problem, function_tolerance=1e-12).final_cost
    assert pz.Covariance(problem).marginals(model.points).max() < 1
    problem.set_parameter_block_variable(model.poses)
    problem.set_manifold(model.poses, pz.SE3.manifold())
    assert_allclose(pz.solve(problem).final_cost, fixed, rtol=1e-6)


@pytest.mark.parametrize(
    "held", ["poses", "sensor_poses", "points", "focal_length", "principal_point", "distortion"]
)
def test_each_part_can_be_held(held, tmp_path):
    def parts():
        intrinsics = np.split(model.cameras[0].parameters, [1, 3])
        found = {name: getattr(model, name) for name in ("poses", "sensor_poses", "points")}
        return copy.deepcopy(
            found | dict(zip(["focal_length", "principal_point", "distortion"], intrinsics))
        )

    synthetic(tmp_path)
    model = pz.formats.read(tmp_path)
    before = parts()
    pz.solve(model.to_problem(**{f"refine_{name}": name != held for name in before}))
    assert [name for name, now in parts().items() if (now == before[name]).all()] == [held]


def test_points_behind_a_camera_are_left_out_with_a_warning(tmp_path):
    synthetic(tmp_path)
    model = pz.formats.read(tmp_path)
    model.points[0] = pz.SE3(model.poses[0]).inverse() @ [0, 0, -1]
    model.write(tmp_path)
    with pytest.warns(pz.PiazziWarning, match="cannot see"):
        assert_allclose(
            model.to_problem().evaluate().cost, cost_of(pycolmap.Reconstruction(tmp_path))
        )


def test_no_file_of_an_earlier_model_is_left_to_contradict(data, tmp_path):
    synthetic(tmp_path, "text")
    (tmp_path / "project.ini").write_text("kept")
    model = pz.formats.read(data / "colmap/vesta")
    model.write(tmp_path)
    for read in "read_text", "read_binary":
        theirs = pycolmap.Reconstruction()
        getattr(theirs, read)(tmp_path)
        assert theirs.num_points3D() == len(model.points)
    before = contents(tmp_path)
    model.points[-1] = np.nan
    with pytest.raises(ValueError, match="not finite"):
        model.write(tmp_path)
    assert contents(tmp_path) == before
    assert before["project.ini"] == b"kept"


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode(),
    ],
)
def test_text_saved_another_way_keeps_names_and_images_without_keypoints(encode, tmp_path):
    files = {
        "cameras": "1 PINHOLE 9 9 1 1 0 0\n",
        "images": "7 1 0 0 0 0 0 0 1 my café #1\u3000.jpg\n\n8 1 0 0 0 0 0 0 1 b\n3 4 5\n",
        "points3D": "5 0 0 1 0 0 0 -1 8 0\n",
    }
    for name, text in files.items():
        (tmp_path / f"{name}.txt").write_bytes(encode(text))
    model = pz.formats.read(tmp_path)
    assert [image.name for image in model.images] == ["my café #1\u3000.jpg", "b"]
    assert_array_equal(model.observations, [[3, 4]])


@pytest.mark.slow
@ENCODINGS
@pytest.mark.filterwarnings("ignore::piazzi.PiazziWarning")
def test_mutated_models_are_read_or_refused_and_never_crash(encoding, tmp_path, random):
    synthetic(tmp_path / "in", encoding, points=3)
    files, accepted = contents(tmp_path / "in"), 0
    for name in random.choice(sorted(files), 600):
        changed = bytearray(files[name])
        place = random.integers(len(changed))
        changed[place : place + random.integers(3)] = [
            b"",
            b"\xff",
            b"\0",
            b" ",
            b"\n",
            b"9",
            b"-",
        ][random.integers(7)]
        (tmp_path / "in" / name).write_bytes(changed)
        try:
            model = pz.formats.read(tmp_path / "in")
        except pz.FormatError as error:
            assert ".txt, line" in str(error) or ".bin, record" in str(error)
        else:
            accepted += 1
            assert pz.solve(copy.deepcopy(model).to_problem(), max_num_iterations=2).message
        (tmp_path / "in" / name).write_bytes(files[name])
    assert accepted > 50


@pytest.mark.parametrize("refine_sensor_poses", [False, True])
def test_the_gauge_is_fixed_where_the_reference_cameras_see_nothing(refine_sensor_poses, tmp_path):
    theirs = synthetic(tmp_path, cameras_per_rig=2)
    for image in theirs.images.values():
        for index in image.get_observation_point2D_idxs() * image.is_ref_in_frame():
            theirs.delete_observation(image.image_id, index)
    theirs.write(tmp_path)
    model = pz.formats.read(tmp_path)
    problem = model.to_problem(refine_sensor_poses=refine_sensor_poses)
    assert pz.Covariance(problem).marginals(model.points).max() < 10


@pytest.mark.parametrize("model", pz.cameras.MODELS)
def test_unproject_inverts_the_projection_of_pycolmap(model, random):
    camera = pycolmap.Camera.create_from_model_name(1, model, 500.0, 1000, 800)
    camera.params = np.where(
        camera.params == 0, random.normal(0, 0.005, len(camera.params)), camera.params
    )
    points = random.uniform([-1, -1, 1.5], [1, 1, 3], (5, 7, 3))
    pixels = camera.img_from_cam(points.reshape(-1, 3)).reshape(5, 7, 2)
    rays = pz.cameras.unproject(model, np.tile(camera.params, (7, 1)), pixels)
    assert_allclose(rays, points / np.linalg.norm(points, axis=-1, keepdims=True), atol=1e-10)


def test_a_pixel_beyond_the_fold_of_a_distortion_has_no_ray():
    """The radius r - r³/3 rises to 2/3 at r = 1, and falls again."""
    pixels = [[0.66, 0], [0.67, 0], [5, 0], [np.nan, 0]]
    rays = pz.cameras.unproject("SIMPLE_RADIAL", [1, 0, 0, -1 / 3], pixels)
    assert_allclose(rays[0, 0] / rays[0, 2], np.sort(np.roots([-1 / 3, 0, 1, -0.66]))[1])
    assert np.isnan(rays[1:]).all()


@pytest.mark.parametrize("cameras_per_rig", [1, 2])
def test_a_model_far_from_the_origin_is_adjusted_as_it_is_there(cameras_per_rig, tmp_path):
    synthetic(tmp_path, cameras_per_rig=cameras_per_rig)
    near, far = pz.formats.read(tmp_path), pz.formats.read(tmp_path)
    origin = np.array([5e5, 5e6, 100])
    far.points += origin
    far.poses[:] = (pz.SE3(far.poses) @ pz.SE3([*-origin, 0, 0, 0, 1])).array
    far.poses[::2, 3:] *= -1
    costs = [
        pz.solve(each.to_problem(), function_tolerance=1e-9).final_cost for each in (near, far)
    ]
    assert_allclose(*costs, rtol=1e-5)
    assert_allclose(far.points - origin, near.points, atol=1e-4)


def test_the_manifold_of_a_pose_turns_it_about_its_centre(tmp_path):
    synthetic(tmp_path)
    model = pz.formats.read(tmp_path)
    problem = model.to_problem()
    for pose in model.poses:
        manifold = problem.get_manifold(pose)
        step = np.linspace(0.1, 0.3, manifold.tangent_size)
        assert_allclose(manifold.minus(manifold.plus(pose, step), pose), step)
        slopes = differences(lambda step, m=manifold, x=pose: m.plus(x, step), 0 * step)
        assert_allclose(manifold.plus_jacobian(pose), slopes, atol=1e-9)
        assert_allclose(manifold.minus_jacobian(pose) @ slopes, np.eye(len(step)), atol=1e-9)
        step[:-3] = 0
        centres = pz.SE3([pose, manifold.plus(pose, step)]).inverse().array[:, :3]
        assert_allclose(*centres)


def test_a_rig_with_one_frame_has_its_scale_held(tmp_path):
    pycolmap.set_random_seed(0)
    options = pycolmap.SyntheticDatasetOptions(
        num_rigs=1, num_cameras_per_rig=3, num_frames_per_rig=1
    )
    pycolmap.synthesize_dataset(options).write_text(tmp_path)
    model = pz.formats.read(tmp_path)
    problem = model.to_problem(refine_focal_length=False, refine_distortion=False)
    assert np.isfinite(pz.Covariance(problem).marginals(model.points)).all()


def test_empty_rig_files_are_none_and_keypoints_without_tracks_are_warned_of(tmp_path):
    theirs = synthetic(tmp_path, "text", cameras_per_rig=1)
    for name in "rigs.txt", "frames.txt":
        (tmp_path / name).write_text("# nothing\n")
    assert_allclose(pz.formats.read(tmp_path).to_problem().evaluate().cost, cost_of(theirs))
    (tmp_path / "points3D.txt").write_text("")
    with pytest.warns(pz.PiazziWarning, match=f"{theirs.compute_num_observations()} keypoints"):
        pz.formats.read(tmp_path)
