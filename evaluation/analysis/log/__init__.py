"""From a file to the `Rows` of an experiment's users.

`roles` says which column is what, and `reading` reads them into `rows`. `cleaning`, `users` and
`timeline` then change those as the options say. `labels` and `times` say what single cells mean.
"""
