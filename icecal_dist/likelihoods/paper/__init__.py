"""The likelihood of Chang et al., sections 4.2 and 4.3. emulators/paper.py has the full citation."""
