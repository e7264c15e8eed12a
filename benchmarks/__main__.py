"""Every measure of speed, one after another: `python -m benchmarks FILE`, with the ministry's case file."""

import sys

from benchmarks import commands, fitting, growth, policy, simulations, together_gradient

if __name__ == "__main__":
    fitting.main(sys.argv[1])
    together_gradient.main(sys.argv[1])
    policy.main()
    simulations.main()
    growth.main()
    growth.gradients()
    commands.main(sys.argv[1])
