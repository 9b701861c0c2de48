"""The rig's problem: what was known and all the evidence, over one vector x, the change from the given values."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from rigcal.arrays import Bools, Floats
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.transform import Transform, lever_arm_jacobian, local_coordinates, retract
from rigcal.optim.normal_equations import Key, Layout
from rigcal.registration.estimate import Estimate
from rigcal.registration.intrinsics.given import usual_errors
from rigcal.registration.problem.decisions import Decision, Departure, Given, Likelihood, decide
from rigcal.registration.problem.evidence import Evidence, Parts
from rigcal.registration.problem.sensors import (
    DEPARTED,
    DOUBT,
    ROTATION,
    TOLERANCE,
    Sensor,
    extrinsic_departures,
    glass_departure,
    lens_departures,
)
from rigcal.registration.problem.unknowns import (
    GLASS,
    LENS,
    POSE,
    READOUT,
    TIME_OFFSET,
    lens_of,
    with_glass,
    with_lens,
)

_CLOCK_KINDS = (TIME_OFFSET, READOUT)
_WRITTEN_KINDS = (POSE, *_CLOCK_KINDS, LENS, GLASS)


class RigProblem:
    """Every pose is against the frame that the first of the ``evidence`` has for its reference."""

    def __init__(self, known: Estimate, sensors: Mapping[str, Sensor], evidence: Sequence[Evidence]) -> None:
        assert known.tree is not None
        self.known, self.sensors, self.evidence = known, sensors, evidence
        self.reference, self._tree = evidence[0].reference, known.tree
        others = [frame for frame in known.tree.frames if frame != self.reference]
        self._star = known.tree.with_parents(self.reference, dict.fromkeys(others, self.reference))
        sizes = {(POSE, frame): 6 for frame in others} | dict(self._star.whole_covariance()[0])
        for one in evidence:
            sizes |= {key: len(columns) for key, columns in one.layout.columns.items() if key[0] != POSE}
        self.layout = Layout(sizes, 0, 0)

    def decided(self, fused: Collection[str] = ()) -> Decision:
        """Of the sensors that are ``fused``, what the calibration states is averaged with what the data says."""
        averaged = self.marked([key for name in fused for key in self.fusable(name)])
        return decide(self.likelihood, replace(self.given, fused=averaged), self.departures)

    def fusable(self, name: str) -> list[Key]:
        """A readout is left out, as a global shutter's is exactly zero."""
        kinds = (POSE, TIME_OFFSET, LENS) if self.sensors[name].refines_lens else (POSE, TIME_OFFSET)
        return [(kind, name) for kind in kinds if (kind, name) in self.stated]

    def estimate(self, change: Floats, covariance: Floats) -> Estimate:
        """What was known, with this change. A frame that it leaves alone keeps its exact pose."""
        nominal = {(kind, name) for name, one in self.sensors.items() if not one.has_clock for kind in _CLOCK_KINDS}
        steps = {key: change[columns] for key, columns in self.layout.columns.items() if key not in nominal}
        # The glass's modes are no part of a calibration, so only what they add to the other numbers' covariance is.
        stated = [key for key in steps if key[0] != GLASS]
        kept = self.layout.indices(stated)
        joints = {
            name: Joint(self.reference, retract(joint.parent_from_child, steps[POSE, name]))
            for name, joint in self._star.joints.items()
        }
        sizes = {key: len(steps[key]) for key in stated if key[0] != POSE}
        star = FrameTree.with_whole_covariance(self.reference, joints, sizes, covariance[np.ix_(kept, kept)])
        tree = star.with_parents(self._tree.root, {child: joint.parent for child, joint in self._tree.joints.items()})
        changed = {key: step for key, step in steps.items() if step.any()}
        cameras, offsets, readouts = (
            dict(self.known.cameras),
            dict(self.known.time_offsets),
            dict(self.known.readout_times),
        )
        for (kind, name), step in changed.items():
            if kind == LENS:
                cameras[name] = with_lens(cameras[name], self._given_value((kind, name)) + step)
            elif kind == GLASS:
                cameras[name] = with_glass(cameras[name], step)
            elif kind == TIME_OFFSET:
                offsets[name] = offsets.get(name, 0) + float(step[0])
            elif kind == READOUT:
                readouts[name] = readouts.get(name, 0) + float(step[0])
        return replace(self.known, tree=tree, cameras=cameras, time_offsets=offsets, readout_times=readouts)

    def marked(self, keys: Collection[Key]) -> Bools:
        return np.isin(np.arange(self.layout.size), self.layout.indices(keys))

    @cached_property
    def stated(self) -> list[Key]:
        """The unknowns that the calibration gives a covariance for. A frame that counts as exact has none."""
        poses = [
            (POSE, name)
            for name in self._star.joints
            if (covariance := self._star.covariance(self.reference, name)) is not None and covariance.any()
        ]
        sizes = self._star.whole_covariance()[0]
        return poses + [key for key, size in sizes.items() if size == len(self.layout.columns[key])]

    @cached_property
    def given(self) -> Given:
        covariance = np.zeros((self.layout.size, self.layout.size))
        for key, columns in self.layout.columns.items():
            if key not in self.stated:
                covariance[np.ix_(columns, columns)] = self._unstated_covariance(key)
        sizes, stated = self._star.whole_covariance()
        in_tree = Layout({(POSE, name): 6 for name in self._star.joints} | dict(sizes), 0, 0).indices(self.stated)
        here = self.layout.indices(self.stated)
        covariance[np.ix_(here, here)] = stated[np.ix_(in_tree, in_tree)]
        nuisances = [key for key in self.layout.columns if key[0] not in _WRITTEN_KINDS]
        considered = self.marked([key for one in self.evidence for key in one.considered])
        return Given(covariance, self.marked(nuisances), ~self.marked(nuisances), self.marked([]), considered)

    @cached_property
    def departures(self) -> list[Departure]:
        """Each sensor's own; or, where that explains as much, a knock of the reference in place of theirs."""
        own_departures = self._sensor_departures()
        knock = self._knock_of_reference()
        if knock is None:
            return own_departures
        measured = decide(self.likelihood, self.given, [knock, *own_departures]).measured
        turned = [name for (group, name), one in measured.items() if group == ROTATION and one.found]
        return [knock, *own_departures] if turned == [self.reference] else own_departures

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood.joined(self.likelihoods, self.layout.size)

    @cached_property
    def likelihoods(self) -> list[Likelihood]:
        """One for each of the evidence."""
        return [
            Likelihood(one.likelihood.jacobian @ jacobian, one.likelihood.residuals + one.likelihood.jacobian @ offset)
            for one, (jacobian, offset) in zip(self.evidence, self._steps_of_evidence, strict=True)
        ]

    @cached_property
    def parts(self) -> Parts | None:
        """Of all the evidence that has parts."""
        batches = defaultdict(list)
        for one, steps in zip(self.evidence, self._steps_of_evidence, strict=True):
            if one.parts:
                batches[one.batch].append(one.parts.in_terms_of(*steps))
        if not batches:
            return None
        information = [np.sum([kind.information for kind in kinds], axis=0) for kinds in batches.values()]
        gradients = [np.sum([kind.gradients for kind in kinds], axis=0) for kinds in batches.values()]
        return Parts(np.concatenate(information), np.concatenate(gradients))

    def _sensor_departures(self) -> list[Departure]:
        departures: list[Departure] = []
        for name, sensor in self.sensors.items():
            departures += extrinsic_departures(name, sensor, self.layout, set(self.stated))
            if any((LENS, name) in one.layout.columns for one in self.evidence):
                is_stated = (LENS, name) in self.stated
                departures += lens_departures(name, sensor, self.known.cameras[name], self.layout, is_stated)
            if (GLASS, name) in self.layout.columns:
                departures.append(glass_departure(name, sensor, self.known.cameras[name], self.layout))
        return departures

    def _knock_of_reference(self) -> Departure | None:
        """It turns every other frame alike. With only one sensor to show it, it cannot be told from that one's."""
        placed = [sensor for sensor in self.sensors.values() if sensor.source == "calibration"]
        if len(placed) < 2 or any(sensor.is_frozen for sensor in placed):
            return None
        directions = np.zeros((self.layout.size, 3))
        for name, joint in self._star.joints.items():
            directions[self.layout.columns[POSE, name]] = lever_arm_jacobian(joint.parent_from_child.translation)[:, :3]
        limit = min(sensor.resolution.observed.rotation for sensor in placed)
        return Departure((ROTATION, self.reference), directions, np.full(3, DEPARTED.rotation), np.full(3, limit))

    def _unstated_covariance(self, key: Key) -> Floats:
        kind, name = key
        if kind == POSE:
            return np.diag((TOLERANCE if name in self.sensors else DOUBT["calibration"]).pose ** 2)
        if kind == LENS:
            return usual_errors(lens_of(self.known.cameras[name]))
        if kind == GLASS:
            return np.zeros((len(self.layout.columns[key]),) * 2)
        if kind in (TIME_OFFSET, READOUT):
            return np.array([[TOLERANCE.of(kind) ** 2]])
        return np.diag(next(one.nuisances[key] for one in self.evidence if key in one.nuisances) ** 2)

    def _given_value(self, key: Key) -> Floats:
        """The stamps and the scans that the evidence rests on have the given offsets in them already."""
        kind, name = key
        if kind == LENS:
            return lens_of(self.known.cameras[name]).parameters
        return np.full(len(self.layout.columns[key]), self.known.readout_times.get(name, 0) if kind == READOUT else 0.0)

    @cached_property
    def _linearisation_point(self) -> FrameTree:
        """Each pose as the first evidence of it has it. A knock is too large for the given poses to serve."""
        poses = {self.reference: Transform()}
        for one in self.evidence:
            origin = poses.get(one.reference) or self._star.transform(self.reference, one.reference)
            poses = {name: origin @ pose for name, pose in one.poses.items()} | poses
        joints = {
            name: Joint(self.reference, poses[name]) if name in poses else joint
            for name, joint in self._star.joints.items()
        }
        return FrameTree(self.reference, joints)

    @cached_property
    def _steps_of_evidence(self) -> list[tuple[Floats, Floats]]:
        """For each of the evidence, (A, b) such that its own step is A x + b."""
        point, steps = self._linearisation_point, list[tuple[Floats, Floats]]()
        to_point = np.concatenate(
            [
                local_coordinates(joint.parent_from_child, point.joints[name].parent_from_child)
                for name, joint in self._star.joints.items()
            ]
        )
        for one in self.evidence:
            jacobian, offset = np.zeros((one.layout.size, self.layout.size)), np.zeros(one.layout.size)
            for key, rows in one.layout.columns.items():
                if key[0] == POSE:
                    by_joints = point.jacobian(one.reference, key[1])
                    at_point = local_coordinates(one.poses[key[1]], point.transform(one.reference, key[1]))
                    jacobian[rows, : len(to_point)], offset[rows] = by_joints, at_point - by_joints @ to_point
                else:
                    jacobian[rows, self.layout.columns[key]] = 1
                    offset[rows] = self._given_value(key) - one.values.get(key, 0)
            steps.append((jacobian, offset))
        return steps
