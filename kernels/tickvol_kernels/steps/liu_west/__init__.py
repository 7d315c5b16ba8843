"""Liu and West's filter: particles that carry parameters beside the state. With none to learn, it is the
auxiliary particle filter.

    cloud.py    what is done to any cloud        sweeps.py, memory.py    each model's pass over one
    step.py     one observation, live or not     priors.py               where the parameters start
"""
