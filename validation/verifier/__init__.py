"""Re-prove a qrgap certificate in exact arithmetic:  python -I verifier.py FILE

The verifier needs only the standard library of Python 3.11 or later, and shares no code with the
solver. Exit status: 0 every claim is proved, 1 a claim is not proved, 2 the file is malformed.

To audit a certificate, read `core`, which is the proof for any system, and the part that restates
the system at hand:

    tables        a system whose states, events and actions the certificate lists
    paper_model   a hospital whose state is (stock, phase)
    hospital      any hospital whose demand is served or lost
    backorders    what changes in `hospital` if demand waits
    network       sites that send each other stock

A claim on all (Q1,Q2,R1) rules also needs `rule_cover`. The other parts decode the file
(`reading`, `model_keys`), pass its claims to the proofs (`certificate_file`), and print the verdict
(`__main__`).
"""
