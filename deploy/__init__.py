"""Where it runs: local processes, Docker, SSH hosts and Mininet."""
