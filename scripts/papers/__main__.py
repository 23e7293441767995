from scripts import papers
from scripts.papers import images, stein, toy_problems
from scripts.reporting import run_parts

PARTS = {
    "criteria": toy_problems.criteria,
    "mean-shift": toy_problems.mean_shift,
    "blobs": toy_problems.blobs,
    "rbm": toy_problems.rbm,
    "cifar": images.informative_photos,
    "table1": images.five_problems,
    "epochs": images.two_epochs,
    "conditional": stein.conditional,
    "one-location": stein.one_location,
    "dimensions": stein.increasing_dimensions,
    "student-t": stein.student_t,
    "published-fid": images.published_fid,
}

run_parts(papers.__doc__, PARTS)
