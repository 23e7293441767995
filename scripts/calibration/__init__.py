"""How often each test rejects a true null hypothesis, and how often its interval covers the truth."""
