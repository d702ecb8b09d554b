"""The problem that engines, fits, methods and the verdict share.

It has one scaling: y is divided by its mean size, `unit`, and x by the root of that. A is not
scaled. Every estimate that passes from one part of the solver to another is in this scaling.
"""

import math

import numpy as np

from grahtp import _core
from grahtp._problem import calibrated, detector, readings
from grahtp._problem.equilibrated import Equilibrated
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.noise_model import Noise
from grahtp._problem.readings import Frame
from grahtp._problem.setup import Setup
from grahtp._problem.spectrum import Spectrum
from grahtp._problem.stated import stated_noise
from grahtp._problem.terms import Detector, Instrument, InUse, KnownReference, Layout, Term
from grahtp._types import NO_ROWS, Array, Estimate, Indices, lazy, norm
from grahtp.priors import Prior, Space
from grahtp.sensing.diagnostics import Diagnostics, diagnostics_of
from grahtp.sensing.protocol import EQUAL_ROWS_RATIO, ROUND_OFF, Sensing, scatter

EXACT_ERROR = 1e-6  # the relative error that the paper calls recovery
AMPLE = 1.75  # readings for each real unknown, from which a search seldom fails
ROUNDING_FACTOR = 8  # times the input's precision: the residual that rounding may cause
SUM_PRECISION = 1e-15  # the precision of a sum of doubles
CANCELLATION_ERROR = 1e-12  # cancellation in A x can leave more error than double precision
LEAST_ROW_SNR = 2  # a weak row needs an intensity of so many standard deviations of the noise
# The share of a row's intensity that a half-converged fit leaves unexplained. Noise below that
# does not matter yet (the gate's "row gains, 20 dB").
HALFWAY_MISFIT = 0.05
LEAST_RELATIVE_WEIGHT = 1e-3  # a search skips readings below this share of the median weight
BRIGHT_QUARTILE = 0.55  # over the median; in speckle, the lower quartile is 0.42 of that
IN_LINE_CORRELATION = 0.7  # of a reference with a plane wave; a tilted one has almost none
NEGLIGIBLE_WEIGHT = 1e-30  # has no effect on the fit, yet keeps its reading in use


class Problem:
    """Find z with |Az|^2 = y under the prior. Readings that are left out are gone from A and y.

    It is frozen. `tol` is the residual at which to stop; None takes `default_tol`, or rounding.
    """

    setup: Setup
    frame: Frame
    A: Sensing
    y: Array
    unit: float
    rows: Indices | None  # the indices of the readings in the user's y
    markers: Indices  # those of the user's readings that are left out because they mark a gap
    weights: Array | None
    pedestal: Array | float  # the known background, which is already taken off y
    stated: Likelihood | None  # the noise, if the user gave its level
    start: Array | None
    prior: Prior
    space: Space
    real: bool
    limit: int | None  # the most nonzeros that an answer may have
    rounding: float  # a relative residual that rounding alone may leave
    tol: float
    exact: float  # the residual up to which a fit is exact
    field_error: float  # the mean intensity of the error that a measured A gives the fields

    def __init__(
        self,
        setup: Setup,
        frame: Frame,
        tol: float | None = None,
        default_tol: float = 0.0,
    ) -> None:
        A, stated, start, field_error = setup.A, None, None, 0.0
        if setup.measured:
            frame = calibrated.completed(setup, frame)
        clean = readings.clean(frame, setup.data, setup.sensor)
        y, unit, rows, weights, precision, pedestal, markers = clean
        if frame.sigma is not None or setup.noise == "poisson":
            stated = stated_noise(setup, frame, clean)
        if setup.measured and unit:
            stated, field_error = calibrated.with_errors(stated, setup, clean)
        weights = weights if stated is None else stated.weights
        if frame.x0 is not None:
            coef = setup.coefficients("x0", frame.x0)
            if coef.any() and unit:  # zero is a fixed point, so it is no start
                start = coef / math.sqrt(unit)
        rounding = ROUNDING_FACTOR * max(precision, A.precision, SUM_PRECISION)
        tol = max(default_tol, rounding) if tol is None else tol
        self.__dict__.update(
            setup=setup,
            frame=frame,
            A=A if rows is None else setup.through(rows),
            y=y,
            unit=unit,
            rows=rows,
            markers=markers,
            weights=weights,
            pedestal=pedestal,
            stated=stated,
            start=start,
            prior=setup.prior,
            space=setup.space,
            real=setup.real,
            limit=setup.s,
            field_error=field_error,
            rounding=rounding,
            tol=tol,
            exact=max(min(tol, EXACT_ERROR), rounding, CANCELLATION_ERROR),
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a Problem is frozen; cannot set {name}")

    def empty(self) -> Estimate:
        return Estimate(NO_ROWS, np.empty(0, np.float64 if self.real else np.complex128))

    def is_ample(self, modes: int = 1) -> bool:
        """Return whether there are well more readings than the least that could fix any signal."""
        return len(self.y) >= AMPLE * modes * self.space.unknowns(self.space.n)

    def coef(self, estimate: Estimate) -> Array:
        """Return the estimate in the user's units, with its largest entry real and positive."""
        (support, values), setup = estimate, self.setup
        support = support if setup.support is None else setup.support[support]
        if setup.terms.reference is not None:  # which fixes the global phase
            return scatter(values * math.sqrt(self.unit), support, setup.n)
        return _core.written_out(support, values, setup.n, math.sqrt(self.unit))

    def signal(self, estimate: Estimate) -> Array:
        """Return the signal x, up to a factor whose modulus is the same for every estimate."""
        basis = self.setup.basis
        if basis is not None and basis.traits.in_memory:
            return _core.block_field(self.atoms(estimate.support), estimate.values)
        return np.ascontiguousarray(self.setup.signal(self.coef(estimate)))

    def atoms(self, support: Indices) -> Array:
        """Return these columns of the basis in Fortran order, complex if the signal is."""
        basis, within = self.setup.basis, self.setup.support
        assert basis is not None
        return self._block(basis.columns(support if within is None else within[support]))

    def equilibrated_columns(self, support: Indices) -> Array:
        """Return these columns of the equilibrated A in Fortran order, complex if the signal is."""
        return self._block(self.diagnostics.equilibrated_columns(support))

    def _block(self, columns: Array) -> Array:
        return np.asfortranarray(columns, None if self.real else complex)

    # ---- What follows from A and y. An exact solve on the first engine needs none of it. ----

    @lazy
    def diagnostics(self) -> Diagnostics:
        return diagnostics_of(self.A)

    @lazy
    def complex_fields(self) -> bool:
        return self.setup.has_complex_fields or not self.real

    @lazy
    def gains(self) -> Array:
        """The intensity that each reading has for a random signal, with mean 1."""
        if (summing := self.setup.terms.detector) is None:
            return self.A.gains[0]
        gains = np.maximum(summing.forward(self.A.gains[0]).real, 0)
        gains = gains if self.rows is None else gains[self.rows]
        even = gains.max() <= EQUAL_ROWS_RATIO * gains.min()
        return np.ones(len(gains)) if even else gains / gains.mean()

    @lazy
    def energies(self) -> Array:
        """The gains, with a floor that makes it safe to divide by them."""
        if self.setup.terms.detector is None:
            return self.diagnostics.row_energies
        return np.maximum(self.gains, ROUND_OFF)

    @property
    def ordered_gains(self) -> Array:
        is_plain = self.setup.terms.detector is None
        return self.diagnostics.ordered_row_energies if is_plain else np.sort(self.gains)

    @lazy
    def has_equal_gains(self) -> bool:
        return _core.extremes(self.gains)[0] == 1

    @property
    def independent_readings(self) -> int:
        """The number of readings, not counting those that must equal another."""
        return min(self.A.independent_readings(self.real), len(self.y))

    @lazy
    def positions(self) -> Indices:
        """The index of each reading in use, among all that the user gave."""
        return np.arange(len(self.y)) if self.rows is None else self.rows

    @lazy
    def raw(self) -> Array:
        """The readings in use, as the user gave them."""
        flat = np.array(self.frame.y, float).ravel()
        return flat if self.rows is None else flat[self.rows]

    @lazy
    def has_negatives(self) -> bool:
        return _core.extremes(self.raw)[0] < 0

    @lazy
    def photon(self) -> float:
        """One count in the units of y, if the readings are counts; else 0. Behind a calibration
        it is 0 too, because the counts are then not the only noise."""
        counted = self.setup.data == "intensity" and detector.are_counts(self.raw)
        return 1 / self.unit if counted and not self.setup.measured else 0.0

    @lazy
    def at_ceiling(self) -> Indices:
        return detector.at_ceiling(self.raw)

    @lazy
    def sees_only_a_gap(self) -> bool:
        """Whether under half the readings are in use and all are equal, while the others vary."""
        if self.rows is None or 2 * len(self.rows) >= self.setup.sensor.shape[0]:
            return False
        others = np.delete(np.asarray(self.frame.y, float), self.rows)
        others = others[np.isfinite(others)]
        return bool(np.ptp(self.raw) == 0 and len(others) and np.ptp(others) > 0)

    @lazy
    def inliers(self) -> Array:
        """A mask of all readings but the hot pixels."""
        diffraction = self.A.traits.diffraction
        peaked = diffraction is not None and diffraction.masks is None
        hot = detector.hot_pixels(self.y, self.gains, peaked)
        if hot.any() and not peaked and self.diagnostics.is_heavy_tailed:  # as in a sweep of beams
            hot = detector.hot_pixels(self.y, self.gains, True)
        return ~hot

    @lazy
    def background(self) -> float:
        """A first estimate of the unknown background, or 0 if none is fitted."""
        return self.darkest if self.setup.fit_background else 0.0

    @lazy
    def darkest(self) -> float:
        return detector.darkest(self.y[self.inliers])

    @lazy
    def at_floor(self) -> Indices:
        """The readings that a floor has raised. No intensity is below zero, so that is no floor."""
        is_linear = self.setup.data != "db" and not self.setup.fit_background
        if is_linear and _core.extremes(self.y)[0] == 0:
            return NO_ROWS
        return detector.at_ceiling(-self.raw)

    @lazy
    def likelihood(self) -> Likelihood:
        """The likelihood of the readings less the background, with noise estimated from them."""
        y = self.y - self.background
        if deviation := detector.read_noise(y):
            return Likelihood(Noise.INTENSITY, y, self.weights, level=deviation**2)
        offset = self.background + self.pedestal
        return Likelihood(Noise.POISSON, y, self.weights, offset, level=self.photon)

    @lazy
    def squares(self) -> Likelihood:
        """The likelihood for least squares on the intensities."""
        return Likelihood(Noise.INTENSITY, self.y, self.weights)

    @lazy
    def informative(self) -> Array:
        """A mask of the readings that a search should use. It excludes hot pixels, rows that are
        zero or dominated by noise, and readings of very low weight."""
        energy, inliers = self.gains, self.inliers
        chosen = inliers & (energy > ROUND_OFF)
        if self.weights is not None:
            chosen &= self.weights > LEAST_RELATIVE_WEIGHT * np.median(self.weights)
        if not self.has_equal_gains and (likelihood := self.likelihood).level:
            intensity = energy * np.maximum(likelihood.y[inliers], 0).sum() / energy[inliers].sum()
            counting = likelihood.kind is Noise.POISSON
            noise = likelihood.level if counting else math.sqrt(likelihood.level)
            chosen &= (intensity >= LEAST_ROW_SNR * noise) | (
                energy >= detector.quantile(energy, 0.5) / 2
            )
        return chosen

    @lazy
    def amplitudes(self) -> Likelihood:
        """The likelihood for least squares on the amplitudes of equilibrated rows. Far from the
        solution it has the fewest false minima, whatever the noise."""
        energy = self.energies
        weights = 1 / (energy + self.likelihood.amplitude_variance(energy) / HALFWAY_MISFIT)
        if self.weights is not None:
            weights *= np.minimum(self.weights, np.median(self.weights))
        weights = np.where(self.informative, weights, NEGLIGIBLE_WEIGHT) * self.inliers
        return Likelihood(Noise.AMPLITUDE, self.y, weights, -self.background)

    @lazy
    def typical_size(self) -> int:
        return self.prior.typical_size(self.space, int(np.count_nonzero(self.informative)))

    @lazy
    def equilibrated(self) -> Equilibrated:
        return Equilibrated(
            self.A, self.likelihood, self.informative, self.space, self.typical_size
        )

    @lazy
    def shows_points(self) -> bool:
        """Whether y is one Fourier pattern of an object that is sparse in its pixels. All shifts
        of such an object fit alike, which defeats every engine that grows a seed."""
        diffraction = self.A.traits.diffraction
        if diffraction is None or self.setup.terms.reference is not None:
            return False
        return diffraction.masks is None and diffraction.pixels is not None

    @lazy
    def spectrum(self) -> Spectrum | None:
        """The pattern on its grid if y is one Fourier pattern without masks, else None."""
        diffraction = self.A.traits.diffraction
        terms = self.setup.terms
        if diffraction is None or diffraction.masks is not None or terms.reference is not None:
            return None
        y, used = self.likelihood.y, self.informative
        if terms.detector is not None:  # each reading is spread over the pixels that it sums
            y, used = map(self.known_instrument.transposed, (y * used, 1.0 * used))
            y, used = y / np.maximum(used, ROUND_OFF), used > ROUND_OFF
        return Spectrum(diffraction, y, used, self.real, self.rounding)

    @property
    def lacks_its_object(self) -> bool:
        """Whether x is said to be an object, but its pattern cannot be told from noise."""
        return (
            self.prior.family == "object" and self.spectrum is not None and self.spectrum.is_white
        )

    @lazy
    def is_bright_field(self) -> bool:
        """Whether most readings have nearly one level, as under an unscattered plane wave."""
        lower, median = (detector.quantile(self.y, share) for share in (0.25, 0.5))
        return lower > BRIGHT_QUARTILE * median > 0

    @property
    def is_hologram(self) -> bool:
        """Whether x is a specimen in a plane wave, with no term that sums intensities."""
        setup, terms = self.setup, self.setup.terms
        if self.prior.sparse and not terms.has_reference:
            traits = setup.given.traits
            may_enter = (traits.propagation or traits.foreign) and "reference" in terms.optional
            if not (may_enter and self.is_bright_field):
                return False
        sums = terms.detector is not None or terms.modes > 1 or "blur" in terms.forced
        if sums or setup.basis is not None or self.prior.family == "structured":
            return False
        if not (diagnostics := diagnostics_of(setup.given)).is_propagator:
            return False
        if not terms.has_reference or self.prior.family in ("sparse", "object"):
            return True
        constant = np.ones(diagnostics.plane_wave.shape)
        reference = constant if terms.reference is None else constant * terms.reference
        overlap = abs(np.vdot(diagnostics.plane_wave, reference)) / norm(diagnostics.plane_wave)
        return bool(overlap > IN_LINE_CORRELATION * norm(reference))

    # ---- The instrument. ----

    @lazy
    def layouts(self) -> tuple[Layout, Layout]:
        """How the rows of A, and how all readings, are arranged in frames."""
        setup = self.setup
        of_readings = Layout.of(setup.sensor, np.shape(self.frame.y))
        return of_readings if setup.sensor is setup.given else Layout.of(setup.given), of_readings

    @lazy
    def known_instrument(self) -> Instrument:
        """The terms that the user gave, and the choice of the readings in use."""
        terms, known = self.setup.terms, list[Term]()
        if terms.reference is not None:
            known.append(KnownReference(terms.reference / math.sqrt(self.unit or 1.0)))
        if terms.detector is not None:
            known.append(Detector(terms.detector))
        if self.rows is not None:
            known.append(InUse(self.rows, self.setup.sensor.shape[0]))
        return Instrument(known)
