"""Runs commands in processes that are killed as soon as a file of theirs passes 200 bytes.

Each is forked from a server that has imported fourdct once, which saves seconds for every command.
"""

import multiprocessing
import os
import pkgutil
import resource
import signal
import sys

import quick

import fourdct
from fourdct.cli.main import main

# Not a fork of the tests' own process: OpenMP ends a child whose parent has run a kernel.
_SERVER = multiprocessing.get_context("forkserver")
_MODULES = [module.name for module in pkgutil.walk_packages(fourdct.__path__, "fourdct.")]
_SERVER.set_forkserver_preload(["pytest", *(name for name in _MODULES if "__main__" not in name)])


def exit_code_of(words):
    process = _SERVER.Process(target=_run, args=(words,))
    process.start()
    process.join()
    return process.exitcode


def _run(words):
    sys.argv, sys.dont_write_bytecode = words, True
    # pytest captures messages in a file, whose size would count too.
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
    signal.signal(signal.SIGXFSZ, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
    resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200))
    with quick.as_defaults():
        main()
