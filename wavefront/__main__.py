"""`python -m wavefront` is the same as `wavefront`."""

from wavefront.cli.main import run

if __name__ == "__main__":
    run()
