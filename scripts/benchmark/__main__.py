from collections.abc import Callable
from functools import partial

from scripts import benchmark
from scripts.benchmark import dinov2, early_stop, embedding, monitor, questions, statistics, verdict
from scripts.reporting import Study, run_parts

PARTS: dict[str, Callable[[Study], None]] = {
    "inception": embedding.inception,
    "inception-256": partial(embedding.inception, write_files=embedding.write_textures),
    "dinov2": dinov2.speed,
    "dinov2-elsewhere": dinov2.other_programs,
    "precision": embedding.effect_of_bfloat16,
    "mnist": embedding.mnist_folder,
    "scaling": embedding.scaling,
    "shards": embedding.shards,
    "cache": embedding.warm_cache,
    "fid": statistics.fid_from_moments,
    "tests": statistics.relative_tests,
    "linear": statistics.linear_time,
    "greedy": statistics.greedy_selection,
    "compare": statistics.whole_comparison,
    "traits": questions.traits,
    "reference": statistics.growing_reference,
    "score": statistics.scoring,
    "early": verdict.time_to_a_verdict,
    "extractors": verdict.by_extractor,
    "early-ranking": early_stop.many_checkpoints,
    "early-level": early_stop.false_winners,
    "early-power": early_stop.power_lost,
    "ratings": questions.ratings,
    "prompts": questions.prompts,
    "runs": questions.runs,
    "monitor": monitor.update,
    "track": monitor.tracking,
    "stein": statistics.stein,
    "copies": statistics.copies,
    "memory": statistics.memory,
}

run_parts(benchmark.__doc__, PARTS)
