"""A model behind a UM-Bridge server. The script starts its own, on this machine."""

import functools
import multiprocessing
import socket
from typing import Any

import umbridge
from aiohttp import web

import gmki_jax as gmki


class Square(umbridge.Model):
    def get_input_sizes(self, config: Any) -> list[int]:
        return [2]

    def get_output_sizes(self, config: Any) -> list[int]:
        return [2]

    def supports_evaluate(self) -> bool:
        return True

    def __call__(self, parameters: list[list[float]], config: Any) -> list[list[float]]:
        first, second = parameters[0]
        return [[first**2, second]]


def serve(listener: socket.socket) -> None:
    # serve_models would listen on every interface: hand it the loopback socket instead.
    web.run_app = functools.partial(web.run_app, sock=listener, print=None)
    umbridge.serve_models([Square("forward")], port=None)


if __name__ == "__main__":
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = multiprocessing.get_context("spawn").Process(
            target=serve, args=(listener,), daemon=True
        )
        server.start()
        model = umbridge.HTTPModel(f"http://127.0.0.1:{listener.getsockname()[1]}", "forward")

    forward = gmki.BlackBox(lambda theta: model([theta.tolist()])[0])
    problem = gmki.Problem(forward, [1.0, 0.0], noise_std=0.1, prior=gmki.Normal([0.0, 0.0], 1.0))
    result = gmki.solve(problem)
    print(result)
    server.terminate()
