"""Programs that run on a release's code as well as on today's.

They may use only what every release has, and nothing of the tests outside this folder.
"""
