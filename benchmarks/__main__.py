"""Every measure of speed, one after another: `python -m benchmarks FILE`, with the ministry's case file."""

import sys

from benchmarks import commands, fitting, growth, policy, simulations

if __name__ == "__main__":
    fitting.main(sys.argv[1])
    policy.main()
    simulations.main()
    growth.main()
    commands.main()
