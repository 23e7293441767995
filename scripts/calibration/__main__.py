from scripts import calibration
from scripts.calibration import (
    copies,
    decisions,
    densities,
    designs,
    faults,
    samples,
    undeclared_groups,
    unlike_faults,
    verdicts,
    within_class,
)
from scripts.reporting import run_parts

PARTS = {
    "digits": samples.on_digits,
    "photos": samples.on_photos,
    "many-photos": samples.on_many_photos,
    "unlike-faults": unlike_faults.unlike_faults,
    "unequal": samples.very_unequal_sizes,
    "coverage": samples.coverage,
    "optimised": samples.other_sample_tests,
    "galleries": decisions.galleries,
    "missing-classes": faults.missing_classes,
    "several-faults": faults.several_faults,
    "false-findings": faults.false_findings,
    "stable-diffusion": faults.stable_diffusion,
    "copies": copies.copies,
    "groups": designs.groups,
    "grouped-findings": designs.grouped_findings,
    "undeclared-groups": undeclared_groups.simulated,
    "stored-sets": undeclared_groups.stored,
    "within-class": within_class.within_class,
    "classes": designs.classes,
    "margins": verdicts.margins,
    "advice": verdicts.advice,
    "fid-advice": verdicts.fid_advice,
    "fid-bias": verdicts.fid_bias,
    "whitened-level": verdicts.whitened_level,
    "whitened-power": verdicts.whitened_power,
    "checkpoints": decisions.checkpoints,
    "densities": densities.independent_rows,
    "chains": densities.chains,
}

run_parts(calibration.__doc__, PARTS)
