// Ceres, used the way its C++ users use it (autodiff functors), on the workloads of cases.py.
// Prints one line of JSON. Times cover building the problem and solving it, never reading the file.
//
//   ceres_peer bal FILE SOLVER THREADS ITERATIONS
//   ceres_peer g2o FILE THREADS ITERATIONS [covariance]
//   ceres_peer peaks|resection|arm FILE THREADS
#include <ceres/ceres.h>
#include <ceres/rotation.h>
#include <ceres/tiny_solver.h>
#include <ceres/tiny_solver_autodiff_function.h>

#include <Eigen/Dense>
#include <array>
#include <chrono>
#include <cstdio>
#include <fstream>
#include <map>
#include <sstream>
#include <thread>

namespace {

double Now() {
  return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

void Report(const ceres::Solver::Summary& s, double seconds, double add_seconds) {
  int linear_iterations = 0;
  for (const auto& iteration : s.iterations) linear_iterations += iteration.linear_solver_iterations;
  std::printf(
      "{\"seconds\":%g,\"iterations\":%zu,\"cost\":%.12g,\"add_seconds\":%g,"
      "\"seconds_per_cg_iteration\":%g}\n",
      seconds, s.iterations.size(), s.final_cost, add_seconds,
      s.linear_solver_time_in_seconds / std::max(linear_iterations, 1));
}

// Camera: angle-axis, translation, focal length, two radial terms. It looks down -z.
struct Reprojection {
  double u, v;
  template <typename T>
  [[gnu::flatten]] bool operator()(const T* camera, const T* point, T* out) const {
    T p[3];
    ceres::AngleAxisRotatePoint(camera, point, p);
    const T depth = -(p[2] + camera[5]);
    const T x = (p[0] + camera[3]) / depth, y = (p[1] + camera[4]) / depth;
    const T r2 = x * x + y * y;
    const T gain = camera[6] * (1.0 + r2 * (camera[7] + camera[8] * r2));
    out[0] = gain * x - u;
    out[1] = gain * y - v;
    return true;
  }
};

int Bal(char** arg) {
  std::ifstream in(arg[0]);
  int num_cameras = 0, num_points = 0, n = 0;
  in >> num_cameras >> num_points >> n;
  std::vector<int> camera(n), point(n);
  std::vector<Reprojection> seen(n);
  for (int i = 0; i < n; ++i) in >> camera[i] >> point[i] >> seen[i].u >> seen[i].v;
  std::vector<double> cameras(9 * num_cameras), points(3 * num_points);
  for (double& x : cameras) in >> x;
  for (double& x : points) in >> x;
  if (!in) return 1;

  const double start = Now();
  ceres::Problem problem;
  for (int i = 0; i < n; ++i) {
    problem.AddResidualBlock(
        new ceres::AutoDiffCostFunction<Reprojection, 2, 9, 3>(new Reprojection(seen[i])), nullptr,
        &cameras[9 * camera[i]], &points[3 * point[i]]);
  }
  const double added = Now();
  ceres::Solver::Options options;
  if (!ceres::StringToLinearSolverType(arg[1], &options.linear_solver_type)) return 2;
  if (ceres::IsSchurType(options.linear_solver_type)) {
    options.preconditioner_type = ceres::SCHUR_JACOBI;
  }
  // The iterative solvers get a fixed amount of work, so that the time of an iteration shows.
  options.min_linear_solver_iterations = options.max_linear_solver_iterations = 50;
  options.num_threads = std::atoi(arg[2]);
  options.max_num_iterations = std::atoi(arg[3]);
  options.linear_solver_ordering = std::make_shared<ceres::ParameterBlockOrdering>();
  for (int i = 0; i < n; ++i) {
    options.linear_solver_ordering->AddElementToGroup(&points[3 * point[i]], 0);
    options.linear_solver_ordering->AddElementToGroup(&cameras[9 * camera[i]], 1);
  }
  ceres::Solver::Summary summary;
  ceres::Solve(options, &problem, &summary);
  Report(summary, Now() - start, added - start);
  return 0;
}

// Pose: x, y, heading. The error is measured in the frame of the measured relative pose.
struct Edge2 {
  double z[3];
  Eigen::Matrix3d root;
  template <typename T>
  [[gnu::flatten]] bool operator()(const T* a, const T* b, T* out) const {
    const T c = cos(a[2]), s = sin(a[2]), dx = b[0] - a[0], dy = b[1] - a[1];
    const T ex = c * dx + s * dy - z[0], ey = c * dy - s * dx - z[1], turn = b[2] - a[2] - z[2];
    const double cz = std::cos(z[2]), sz = std::sin(z[2]);
    const Eigen::Matrix<T, 3, 1> error(cz * ex + sz * ey, cz * ey - sz * ex,
                                       turn - 2 * M_PI * floor((turn + M_PI) / (2 * M_PI)));
    Eigen::Map<Eigen::Matrix<T, 3, 1>> residual(out);
    residual = root * error;
    return true;
  }
};

// Pose: x, y, z, qx, qy, qz, qw. Error: translation and quaternion vector part of z^-1 a^-1 b.
struct Edge3 {
  double z[7];
  Eigen::Matrix<double, 6, 6, Eigen::DontAlign> root;
  template <typename T>
  [[gnu::flatten]] bool operator()(const T* a, const T* b, T* out) const {
    using Vector = Eigen::Matrix<T, 3, 1>;
    using Quaternion = Eigen::Quaternion<T>;
    const Quaternion a_inverse = Quaternion(a + 3).conjugate();
    const Quaternion z_inverse = Eigen::Quaterniond(z + 3).conjugate().cast<T>();
    const Quaternion turn = z_inverse * a_inverse * Quaternion(b + 3);
    Eigen::Matrix<T, 6, 1> error;
    error << z_inverse * (a_inverse * (Vector(b) - Vector(a)) - Eigen::Vector3d(z).cast<T>()),
        turn.vec() * (turn.w() < 0.0 ? -1.0 : 1.0);
    Eigen::Map<Eigen::Matrix<T, 6, 1>> residual(out);
    residual = root * error;
    return true;
  }
};

template <int N>
Eigen::Matrix<double, N, N> ReadInformationRoot(std::istream& in) {
  Eigen::Matrix<double, N, N> information;
  for (int i = 0; i < N; ++i) {
    for (int j = i; j < N; ++j) {
      in >> information(i, j);
      information(j, i) = information(i, j);
    }
  }
  return information.llt().matrixU();
}

void ReadPose(std::istream& in, double* pose, bool spatial) {
  for (int i = 0; i < (spatial ? 7 : 3); ++i) in >> pose[i];
  if (spatial) Eigen::Map<Eigen::Vector4d>(pose + 3).normalize();
}

int G2o(char** arg, bool with_covariance) {
  std::ifstream in(arg[0]);
  std::map<long, std::array<double, 7>> poses;
  std::vector<std::pair<long, long>> ends;
  std::vector<Edge2> planar;
  std::vector<Edge3> spatial;
  for (std::string text, tag; std::getline(in, text);) {
    std::istringstream line(text);
    long a, b;
    if (!(line >> tag >> a)) continue;
    if (tag == "VERTEX_SE2" || tag == "VERTEX_SE3:QUAT") {
      ReadPose(line, poses[a].data(), tag != "VERTEX_SE2");
    } else if (tag == "EDGE_SE2" && line >> b) {
      ends.emplace_back(a, b);
      ReadPose(line, planar.emplace_back().z, false);
      planar.back().root = ReadInformationRoot<3>(line);
    } else if (tag == "EDGE_SE3:QUAT" && line >> b) {
      ends.emplace_back(a, b);
      ReadPose(line, spatial.emplace_back().z, true);
      spatial.back().root = ReadInformationRoot<6>(line);
    }
  }
  if (poses.empty() || ends.empty()) return 1;

  const double start = Now();
  ceres::Problem problem;
  if (!spatial.empty()) {
    auto* manifold =
        new ceres::ProductManifold<ceres::EuclideanManifold<3>, ceres::EigenQuaternionManifold>;
    for (auto& [id, pose] : poses) problem.AddParameterBlock(pose.data(), 7, manifold);
  }
  for (size_t i = 0; i < ends.size(); ++i) {
    ceres::CostFunction* cost;
    if (spatial.empty()) {
      cost = new ceres::AutoDiffCostFunction<Edge2, 3, 3, 3>(new Edge2(planar[i]));
    } else {
      cost = new ceres::AutoDiffCostFunction<Edge3, 6, 7, 7>(new Edge3(spatial[i]));
    }
    problem.AddResidualBlock(cost, nullptr, poses.at(ends[i].first).data(),
                             poses.at(ends[i].second).data());
  }
  problem.SetParameterBlockConstant(poses.begin()->second.data());
  ceres::Solver::Options options;
  options.linear_solver_type = ceres::SPARSE_NORMAL_CHOLESKY;
  options.initial_trust_region_radius = 1e12;  // as an expert sets it for pose graphs
  options.num_threads = std::atoi(arg[1]);
  options.max_num_iterations = std::atoi(arg[2]);
  ceres::Solver::Summary summary;
  ceres::Solve(options, &problem, &summary);
  const double solved = Now();
  if (!with_covariance) {
    Report(summary, solved - start, 0);
    return 0;
  }

  std::vector<std::pair<const double*, const double*>> diagonal;
  for (auto& [id, pose] : poses) diagonal.emplace_back(pose.data(), pose.data());
  ceres::Covariance::Options covariance_options;
  covariance_options.num_threads = options.num_threads;
  ceres::Covariance covariance(covariance_options);
  if (!covariance.Compute(diagonal, &problem)) return 3;
  const int size = spatial.empty() ? 3 : 7;
  Eigen::MatrixXd block(size, size);
  double variance = 0;
  for (auto& [id, pose] : poses) {
    covariance.GetCovarianceBlock(pose.data(), pose.data(), block.data());
    variance += block.trace();
  }
  std::printf("{\"seconds\":%g,\"cost\":%.12g,\"variance\":%.12g}\n", Now() - solved,
              summary.final_cost, variance);
  return 0;
}

// Runs `solve(i)`, which returns a cost, for every i on `threads` threads, and reports the total.
template <typename Solve>
int SolveAll(int count, int threads, Solve solve) {
  std::vector<double> cost(count);
  const double start = Now();
  std::vector<std::thread> workers;
  for (int t = 0; t < threads; ++t) {
    workers.emplace_back([&, t] {
      for (long i = long(count) * t / threads; i < long(count) * (t + 1) / threads; ++i) {
        cost[i] = solve(i);
      }
    });
  }
  for (auto& worker : workers) worker.join();
  std::printf("{\"seconds\":%g,\"cost\":%.12g}\n", Now() - start,
              Eigen::Map<Eigen::VectorXd>(cost.data(), count).sum());
  return 0;
}

// TinySolver is the quickest way that Ceres has to solve a small problem with no bounds or loss.
template <int kResiduals, int kParameters, typename Functor>
double SolveTiny(const Functor& functor, const double* start) {
  using Function = ceres::TinySolverAutoDiffFunction<Functor, kResiduals, kParameters>;
  thread_local ceres::TinySolver<Function> solver;
  Eigen::Matrix<double, kParameters, 1> x(start);
  return solver.Solve(Function(functor), &x).final_cost;
}

// A Gaussian peak on a flat background. A row is the start and the samples at 0, 1, ... 63.
struct Peak {
  static constexpr int kRow = 4 + 64;
  const double* y;
  template <typename T>
  [[gnu::flatten]] bool operator()(const T* p, T* out) const {
    for (int i = 0; i < 64; ++i) {
      const T d = (double(i) - p[1]) / p[2];
      out[i] = p[0] * exp(-0.5 * d * d) + p[3] - y[i];
    }
    return true;
  }
  static double Solve(double* row) { return SolveTiny<64, 4>(Peak{row + 4}, row); }
};

// A camera's pose from 30 known points. A row is the start, then x y z u v for each point.
struct Resection {
  static constexpr int kRow = 6 + 30 * 5;
  const double* seen;
  template <typename T>
  [[gnu::flatten]] bool operator()(const T* pose, T* out) const {
    Eigen::Matrix<T, 3, 3> rotation;
    ceres::AngleAxisToRotationMatrix(pose, rotation.data());
    for (int i = 0; i < 30; ++i) {
      const Eigen::Matrix<T, 3, 1> p =
          rotation * Eigen::Vector3d(seen + 5 * i) + Eigen::Matrix<T, 3, 1>(pose + 3);
      for (int k = 0; k < 2; ++k) out[2 * i + k] = 500.0 * p[k] / p[2] - seen[5 * i + 3 + k];
    }
    return true;
  }
  static double Solve(double* row) { return SolveTiny<60, 6>(Resection{row + 6}, row); }
};

// Inverse kinematics of a seven-joint arm with limits. A row is the start, then the goal's 3 x 4 matrix.
struct Arm {
  static constexpr int kRow = 7 + 12;
  static constexpr double kLinks[7][3] = {{0, 0.333, 0},  {0, 0, -1}, {0, 0.316, 1},    {0.0825, 0, 1},
                                          {-0.0825, 0.384, -1}, {0, 0, 1},  {0.088, 0.107, 1}};
  static constexpr double kLimits[7][2] = {{-2.9, 2.9}, {-1.76, 1.76}, {-2.9, 2.9}, {-3.07, -0.07},
                                           {-2.9, 2.9}, {-0.02, 3.75}, {-2.9, 2.9}};
  const double* goal;
  template <typename T>
  [[gnu::flatten]] bool operator()(const T* joints, T* out) const {
    Eigen::Matrix<T, 3, 3> rotation = Eigen::Matrix<T, 3, 3>::Identity(), turn;
    Eigen::Matrix<T, 3, 1> position = Eigen::Matrix<T, 3, 1>::Zero();
    for (int i = 0; i < 7; ++i) {
      const double reach = kLinks[i][0], rise = kLinks[i][1], sa = kLinks[i][2], ca = 1 - sa * sa;
      const T c = cos(joints[i]), s = sin(joints[i]);
      position += rotation * Eigen::Vector3d(reach, -rise * sa, rise * ca);
      turn << c, -s, T(0), s * ca, c * ca, T(-sa), s * sa, c * sa, T(ca);
      rotation = rotation * turn;
    }
    for (int i = 0; i < 3; ++i) {
      for (int j = 0; j < 4; ++j) out[4 * i + j] = (j < 3 ? rotation(i, j) : position[i]) - goal[4 * i + j];
    }
    return true;
  }
  static double Solve(double* row) {
    ceres::Problem problem;
    problem.AddResidualBlock(new ceres::AutoDiffCostFunction<Arm, 12, 7>(new Arm{row + 7}), nullptr, row);
    for (int i = 0; i < 7; ++i) {
      problem.SetParameterLowerBound(row, i, kLimits[i][0]);
      problem.SetParameterUpperBound(row, i, kLimits[i][1]);
    }
    ceres::Solver::Options options;
    options.linear_solver_type = ceres::DENSE_NORMAL_CHOLESKY;
    options.logging_type = ceres::SILENT;
    ceres::Solver::Summary summary;
    ceres::Solve(options, &problem, &summary);
    return summary.final_cost;
  }
};

// FILE holds one row of raw doubles for each problem.
template <typename Kind>
int Batch(char** arg) {
  std::ifstream in(arg[0], std::ios::binary | std::ios::ate);
  std::vector<double> data(in.tellg() / 8);
  if (!in.seekg(0).read(reinterpret_cast<char*>(data.data()), 8 * data.size())) return 1;
  return SolveAll(data.size() / Kind::kRow, std::atoi(arg[1]),
                  [&](long i) { return Kind::Solve(&data[i * Kind::kRow]); });
}

}  // namespace

int main(int argc, char** argv) {
  const std::string job = argc > 1 ? argv[1] : "";
  if (job == "bal" && argc == 6) return Bal(argv + 2);
  if (job == "g2o" && (argc == 5 || argc == 6)) return G2o(argv + 2, argc == 6);
  if (job == "peaks" && argc == 4) return Batch<Peak>(argv + 2);
  if (job == "resection" && argc == 4) return Batch<Resection>(argv + 2);
  if (job == "arm" && argc == 4) return Batch<Arm>(argv + 2);
  std::fputs("usage: see the top of ceres_peer.cc\n", stderr);
  return 2;
}
