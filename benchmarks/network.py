"""A network's cost by its size, its floor over imperfect links, and localization against CVXPY."""

import time
import warnings

import cvxpy as cp
import numpy as np

import tvopt
from examples.localization import METHOD, relaxation, scene, tracking_error

UNKNOWNS, MEASUREMENTS = 4, 6
PASSES = 5
LEVELS = 1e-6, 1e-5, 1e-4, 1e-3, 1e-2


def lattice(count, times, speed=1e-3):
    """Least squares on a ring with chords, four neighbours each, and its exact solutions."""
    rng = np.random.default_rng(0)
    truth = np.sin(speed * times[:, None] + np.arange(UNKNOWNS))
    A = rng.standard_normal((count, MEASUREMENTS, UNKNOWNS))
    readings = truth @ A.transpose(0, 2, 1) + 0.1 * rng.standard_normal((count, 1, MEASUREMENTS))
    x, agents = cp.Variable(UNKNOWNS), {}
    for i in range(count):
        b = tvopt.Parameter(MEASUREMENTS, signal=tvopt.Table(readings[i], times))
        agents[i] = tvopt.Problem(cp.Minimize(cp.sum_squares(A[i] @ x - b)))
    edges = [(i, (i + hop) % count) for i in range(count) for hop in (1, round(count**0.5))]
    exact = np.linalg.lstsq(np.vstack(A), np.hstack(readings).T)[0].T
    return tvopt.Network(agents, graph=edges), x, exact


class Lattice:
    """A tracker on a `lattice`, with its quickest pass over the samples so far."""

    def __init__(self, count, samples, method):
        self.times = np.arange(samples, dtype=float)
        network, self.x, self.exact = lattice(count, self.times)
        began = time.process_time()
        self.tracker = network.tracker(method)
        self.tracker.step(0.0)
        self.start, self.seconds = time.process_time() - began, np.inf

    def take_pass(self):
        began = time.process_time()
        run = self.tracker.run(self.times, metrics=False, progress=False)
        self.seconds = min(self.seconds, (time.process_time() - began) / len(run))
        found, exact = (each[len(run) // 2 :] for each in (run.value(self.x), self.exact))
        self.error = np.linalg.norm(found - exact) / np.linalg.norm(exact)


class CvxpySensor:
    """A sensor's subproblem, written so that CVXPY compiles it once and only updates it."""

    def __init__(self, problem, shared):
        """`shared` lists, for each neighbour, the variables that both hold."""
        self.held = cp.hstack([variable for each in shared.values() for variable in each])
        stops = np.cumsum([sum(variable.size for variable in each) for each in shared.values()])
        self.ports = dict(zip(shared, map(slice, [0, *stops[:-1]], stops), strict=True))
        self.y = cp.Parameter(self.held.size, value=np.zeros(self.held.size))
        links = METHOD.step / 2 * cp.sum_squares(self.held) - self.y @ self.held
        self.problem = cp.Problem(cp.Minimize(problem.objective.expr + links), problem.constraints)
        assert self.problem.is_dpp()

    def speak(self):
        self.problem.solve(cp.CLARABEL)
        message = 2 * METHOD.step * self.held.value - self.y.value
        return {neighbour: message[ports] for neighbour, ports in self.ports.items()}

    def listen(self, heard):
        self.y.value = (self.y.value + np.concatenate([heard[each] for each in self.ports])) / 2


def locate_with_cvxpy(network, x, times):
    """Seconds a sample after the first, which compiles, and each sensor's own positions."""
    agents = network.agents
    plain = {i: cp.Problem(each.objective, each.constraints) for i, each in agents.items()}
    shared = {i: {} for i in agents}
    for i, j in network.edges:
        theirs = {each.id for each in plain[j].variables()}
        shared[i][j] = shared[j][i] = [each for each in plain[i].variables() if each.id in theirs]
    sensors = {i: CvxpySensor(agents[i], shared[i]) for i in agents}
    [anchors] = plain[0].parameters()

    positions, stamps = np.empty((len(times), len(x), 2)), []
    for k, t in enumerate(times):
        anchors.value, sent = anchors.signal(t), {}
        for i, sensor in sensors.items():
            sent[i], positions[k, i] = sensor.speak(), x[i].value
        for i, sensor in sensors.items():
            sensor.listen({j: sent[j][i] for j in sensor.ports})
        stamps.append(time.process_time())
    return (stamps[-1] - stamps[0]) / (len(times) - 1), positions


def locate_with_tvopt(network, x, times):
    tracker = network.tracker(METHOD)
    runs = [tracker.run(times[:1], metrics=False)]
    began = time.process_time()
    runs.append(tracker.run(times[1:], metrics=False, progress=False))
    seconds = (time.process_time() - began) / (len(times) - 1)
    own = [np.vstack([run.value(each, agent=i) for run in runs]) for i, each in enumerate(x)]
    return seconds, np.stack(own, axis=1)


def growth_of(method, sizes, samples):
    print(f"{method}: least squares with four neighbours each, {samples} samples, CPU time")
    print(f"{'agents':>8}{'start (s)':>12}{'µs a sample':>14}{'relative error':>17}")
    Lattice(9, 2, method)  # loads the kernels
    lattices = [Lattice(count, samples, method) for count in sizes]
    for each in lattices * PASSES:  # in turns, so that all sizes meet the same noise
        each.take_pass()
    for count, each in zip(sizes, lattices, strict=True):
        print(f"{count:>8}{each.start:>12.1f}{1e6 * each.seconds:>14.0f}{each.error:>17.1e}")
    growth = lattices[-1].seconds / lattices[0].seconds
    print(f"From {sizes[0]} to {sizes[-1]} agents, a sample takes {growth:.1f}× as long.\n")
    return growth


def floors(count=25, samples=4000):
    """ADMM at rest: the root mean square of the copies' errors over the last quarter."""
    times = np.arange(samples)
    network, x, [exact, *_] = lattice(count, times, speed=0.0)

    def floor(**links):
        run = network.track(times, metrics=False, progress=False, seed=0, **links)
        own = [run.value(x, agent=i)[-samples // 4 :] for i in range(count)]
        return np.sqrt(np.mean(np.square(own - exact)))

    print(f"ADMM's error at rest, {count} agents")
    print(f"{'size':>10}" + "".join(f"{level:>10.0e}" for level in LEVELS) + f"{'slope':>8}")
    for option in ("noise", "quantize"):
        found = [floor(**{option: level}) for level in LEVELS]
        slope = np.polyfit(np.log(LEVELS), np.log(found), 1)[0]
        print(f"{option:>10}" + "".join(f"{each:>10.1e}" for each in found) + f"{slope:>8.2f}")
    edges = network.edges
    error = floor(outages=lambda t: [each for k, each in enumerate(edges) if (k + t) % 5])
    print(f"With each link up for one sample in five, it is {error:.1e}.\n")


def main(sizes=(100, 1000), samples=2000, localization_samples=100):
    warnings.simplefilter("ignore", tvopt.TrackingWarning)  # the tables show the errors
    growth = max(growth_of(method, sizes, samples) for method in ("admm", "gradient_tracking"))
    floors()

    print(f"Localization at ω = π/100, {localization_samples} samples, CPU time")
    print(f"{'local solves':>14}{'ms a sample':>14}{'last tracking error':>22}")
    times = np.arange(localization_samples)
    network, x = relaxation(scene(4), np.pi / 100)
    reference = network.reference(times[-1:])
    exact = np.stack([reference.value(each) for each in x], axis=1)
    ours, theirs = (locate(network, x, times) for locate in (locate_with_tvopt, locate_with_cvxpy))
    for label, (seconds, positions) in {"tvopt": ours, "CVXPY": theirs}.items():
        print(f"{label:>14}{1e3 * seconds:>14.1f}{tracking_error(positions[-1:], exact)[0]:>22.3e}")
    speedup, apart = theirs[0] / ours[0], abs(ours[1] - theirs[1]).max()
    print(f"tvopt is {speedup:.1f}× as fast, and its iterates are within {apart:.0e} of CVXPY's.")
    return growth, speedup, apart


if __name__ == "__main__":
    main()
