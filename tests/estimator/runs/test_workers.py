import gc
import importlib.util
import os
import random
import subprocess
import sys
import threading

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import config_enumerate
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroParam, PyroSample

import pyro_coupled as pc
from tests.estimator.runs.cases import (
    DATA,
    ROOT,
    CountsItsLoads,
    Refresh,
    append_line,
    assert_same,
    in_blocks,
    init_mu,
    init_x,
    location,
    sampler,
    standard_normal,
    walk,
)

pytestmark = [
    pytest.mark.usefixtures("local_processes"),
    pytest.mark.filterwarnings("ignore::pyro_coupled.ReliabilityWarning"),
    pytest.mark.filterwarnings("ignore::pyro_coupled.PerformanceWarning"),
]


def same_on_workers(kernel, *args, **options):
    alone = in_blocks(kernel, **options).run(*args)
    assert_same(in_blocks(kernel, workers=2, **options).run(*args), alone)
    return alone


def unobserved():
    pyro.sample("y", dist.Normal(pyro.sample("mu", dist.Normal(1.0, 2.0)), 1.0))


@config_enumerate
def switch():
    z = pyro.sample("z", dist.Bernoulli(0.3))
    pyro.sample("y", dist.Normal(pyro.sample("mu", dist.Normal(z, 1.0)), 1.0), obs=DATA[0])


def branching():
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(mu if mu.item() > 0 else 0.5 * mu, 1.0), obs=DATA[0])


class Regression(PyroModule):
    def __init__(self):
        super().__init__()
        self.noise = PyroParam(torch.tensor(0.7), constraint=dist.constraints.positive)
        self.mu = PyroSample(dist.Normal(0.0, 1.0))

    def forward(self, y):
        pyro.sample("y", dist.Normal(self.mu, self.noise).expand([4]).to_event(1), obs=y)


def test_a_closure_with_functions_init_and_draws():
    y, cut = DATA + 1, 0.5
    functions = {"above": lambda sites: sites["mu"] > cut}
    same_on_workers(
        walk(lambda: location(y)),
        functions=functions,
        init=lambda n: {"mu": cut + torch.randn(n)},
        keep_draws=True,
    )


def test_the_automatic_kernel():
    same_on_workers(location, DATA, burn_in=None, horizon=None, lag=None)


def test_decorated_models():
    model = poutine.condition(unobserved, {"y": DATA[0]})
    same_on_workers(walk(model), init=init_mu)
    decentred = poutine.reparam(model, {"mu": LocScaleReparam(0.0)})
    same_on_workers(walk(decentred), init=lambda n: {"mu_decentered": torch.randn(n)})


def test_a_discrete_model_marked_for_enumeration():
    same_on_workers(walk(switch))


def test_a_pyro_module():
    with pyro.get_param_store().scope():
        same_on_workers(walk(Regression()), DATA, init=init_mu)


def test_a_model_with_a_long_chain_of_operations():
    def model():
        level = pyro.sample("mu", dist.Normal(0.0, 1.0))
        for _ in range(400):
            level = level.sin()
        pyro.sample("y", dist.Normal(level, 1.0), obs=DATA[0])

    same_on_workers(walk(model), init=init_mu, num_pairs=24)


def test_a_looped_model():
    result = same_on_workers(walk(branching), init=init_mu, num_pairs=24)
    assert result.settings.evaluation == "loop"


@pytest.mark.parametrize(
    "kernel",
    [
        walk(log_prob=standard_normal, coupling="full"),
        walk(log_prob=standard_normal, proposal=lambda x: dist.Normal(x, 1.0).to_event(1)),
        walk(log_prob=standard_normal, proposal=lambda x: dist.Uniform(x - 1, x + 1).to_event(1)),
        walk(potential_fn=lambda sites: sites["x"].square().sum()),
        pc.CoupledHMC(log_prob=standard_normal, step_size=0.5, num_steps=2),
        pc.CoupledPseudoMarginal(
            log_prob=standard_normal,
            log_likelihood=lambda sites: (0.5 + torch.rand(len(sites["x"]))).log(),
            proposal=pc.RandomWalk(1.0),
        ),
        Refresh(),
    ],
    ids=[
        "log_prob",
        "own proposal",
        "bounded",
        "potential_fn",
        "hmc",
        "pseudo-marginal",
        "own kernel",
    ],
)
def test_kernels_without_a_model(kernel):
    same_on_workers(kernel, init=init_x)


def test_the_real_division_into_blocks():
    alone, result = (
        sampler(Refresh(), init=init_x, num_pairs=40_000, workers=count).run() for count in (1, 2)
    )
    assert_same(alone, result)
    assert len(result.replicates["x"].unique()) > 39_000  # no block repeats another


def test_numpy_and_python_random_numbers_follow_the_seed():
    def init(n):
        return {"x": torch.tensor(np.random.randn(n, 1) + [[random.random()] for _ in range(n)])}

    same_on_workers(Refresh(), init=init)


@pytest.mark.parametrize("generator", [np.random.default_rng(0), np.random.RandomState(0)])
def test_a_private_generator_is_refused_since_each_worker_would_repeat_it(generator):
    run = in_blocks(
        Refresh(), init=lambda n: {"x": torch.tensor(generator.random((n, 1)))}, workers=2
    )
    with pytest.raises(ValueError, match="generator of its own"):
        run.run()


def test_workers_have_one_thread_and_the_callers_settings(double_by_default, tmp_path):
    def init(n):
        jitter = pyro.settings.get("cholesky_relative_jitter")
        seen = f"{torch.get_num_threads()} {torch.get_default_dtype()} {jitter}"
        (tmp_path / str(os.getpid())).write_text(seen)
        return init_x(n)

    with pyro.settings.context(cholesky_relative_jitter=7.0):
        same_on_workers(Refresh(), init=init)
    assert len([*tmp_path.iterdir()]) > 1
    assert {file.read_text() for file in tmp_path.iterdir()} == {"1 torch.float64 7.0"}


@pytest.mark.parametrize("name", [None, "by_path", "some.package.by_path"])
def test_a_module_loaded_by_path_and_changed_since(name, tmp_path, monkeypatch):
    path = tmp_path / "source.py"
    path.write_text("SHIFT = 0.0\ndef log_prob(x):\n    return -((x - SHIFT) ** 2).sum(-1)\n")
    spec = importlib.util.spec_from_file_location(name or "unlisted", path)
    module = importlib.util.module_from_spec(spec)
    if name:
        monkeypatch.setitem(sys.modules, name, module)
    spec.loader.exec_module(module)
    module.SHIFT = 1.0
    same_on_workers(walk(log_prob=module.log_prob), init=init_x)


SHIFT = 0.0


def shifted(x):
    return standard_normal(x - SHIFT)


def test_an_importable_module_is_sent_as_it_is_now(monkeypatch):
    monkeypatch.setitem(globals(), "SHIFT", 2.0)
    same_on_workers(walk(log_prob=shifted), init=init_x)


LOCK = threading.Lock()


def locking(x):
    with LOCK:
        return shifted(x)


def test_a_module_that_cannot_be_sent_is_imported_instead():
    same_on_workers(walk(log_prob=locking), init=init_x)


def test_what_cannot_be_pickled_is_explained():
    lock = threading.Lock()
    kernel = walk(log_prob=lambda x: standard_normal(x) + lock.locked())
    with pytest.raises(TypeError, match="can be pickled.*workers=1"):
        in_blocks(kernel, init=init_x, workers=2).run()


def test_a_worker_loads_the_job_once(tmp_path):
    data = CountsItsLoads(tmp_path / "loads")
    in_blocks(Refresh(), init=lambda n: data and init_x(n), num_pairs=120, workers=2).run()
    assert 1 <= len(data.path.read_text().split()) <= 2


def test_a_large_job_is_one_mapped_file_for_all_blocks(tmp_path):
    data, home = bytes(2**20), os.getpid()

    def init(n):
        if os.getpid() != home:
            mapped = [item for item in gc.get_objects() if type(item) is np.memmap]
            (file,) = {item.filename for item in mapped if item.nbytes > len(data)}
            append_line(tmp_path / "files", file)
        return init_x(n)

    in_blocks(Refresh(), init=init, num_pairs=72, workers=2).run()
    files = (tmp_path / "files").read_text().splitlines()
    assert len(files) >= 6 and len(set(files)) == 1


def test_a_worker_that_computes_another_density_is_refused(monkeypatch):
    monkeypatch.setitem(globals(), "SHIFT", 2.0)  # lost, as `locking` has to be imported
    with pytest.raises(RuntimeError, match="model or data gave other values on a worker"):
        in_blocks(walk(log_prob=locking), init=init_x, workers=2).run()


def test_no_meeting_reaches_the_caller_with_its_times():
    with pytest.raises(pc.NoMeetingError, match="after 2 coupled steps") as caught:
        in_blocks(Refresh(0.3), init=init_x, max_steps=2, workers=2).run()
    assert caught.value.num_unmet > 0
    assert {3, 4} >= set(caught.value.meeting_times.tolist()) != set()


def test_an_error_that_cannot_be_pickled_keeps_its_message():
    home = os.getpid()

    class Awkward(Exception):
        def __init__(self, first, second):
            super().__init__(f"{first} and {second}")

    def init(n):
        if os.getpid() != home:
            raise Awkward("this", "that")
        return init_x(n)

    with pytest.raises(RuntimeError, match="Awkward: this and that"):
        in_blocks(Refresh(), init=init, workers=2).run()


PROGRAM = """
import pyro_coupled as pc
import pyro, pyro.distributions as dist, torch
from tests.estimator.runs.cases import assert_same, init_mu, in_blocks, walk

y = torch.tensor(2.0)

class Mine(Exception):
    pass

def model():
    pyro.sample("y", dist.Normal(pyro.sample("mu", dist.Normal(0.0, 1.0)), 1.0), obs=y)

def failing(n):
    if n == 12:
        raise Mine
    return init_mu(n)

assert_same(*(in_blocks(walk(model), init=init_mu, workers=n).run() for n in (1, 2)))
try:
    in_blocks(walk(model), init=failing, workers=2).run()
except Mine:
    print("caught mine")
"""


def test_a_script_without_a_main_guard(tmp_path):
    (script := tmp_path / "script.py").write_text(PROGRAM)
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "caught mine\n"), done.stderr


def test_a_notebook():
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(PROGRAM)])
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": ROOT}}).execute()
    assert "caught mine\n" in [output.get("text") for output in notebook.cells[0].outputs]


KILLED = """
import os, time, torch
from tests.estimator.runs.cases import Refresh, init_x, in_blocks
home = os.getpid()
def init(n):
    if os.getpid() != home:
        print(os.getpid(), flush=True)
        time.sleep(100)
    return init_x(n)
in_blocks(Refresh(), init=init, workers=2).run()
"""


def test_workers_end_when_the_run_is_killed():
    psutil = pytest.importorskip("psutil")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", KILLED], cwd=ROOT, **pipes) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        family = psutil.Process(parent.pid).children()
        parent.kill()
    left = psutil.wait_procs(family, timeout=30)[1]
    left = [process for process in left if process.status() != psutil.STATUS_ZOMBIE]
    for process in left:
        process.kill()
    assert worker in family and left == []
