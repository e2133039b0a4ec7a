from forklab.harness.cli import main

main()
