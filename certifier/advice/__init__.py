"""What `certify` says when its answer falls short: the cause, and a change that it has tried.

`symptoms` estimates in milliseconds what stands between a design and a good certificate.
`diagnosis` puts that, and the search's failures, into words. `changes` lists what may be changed,
and `suggestion` ranks those changes by their symptoms, and then proves the best.

Imports: checker, search, solver.
"""
