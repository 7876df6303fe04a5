"""The default method. docs/method.md has its equations.

    batch -> align -> named features -> less what is expected -> T2 charts -> p-value -> decision

`triage` sees to how the batch was sent. `process` aligns it (`alignment`, `warp`) and sets each
sensor against its usual course (`sensors`). `features` names what is measured, `baseline` says
what is expected of this unit, and `scoring` gives the p-value. `explain` puts an alarm in words.
`model` joins these for a finished batch, and `running` for one that is not. `plant` holds a model
for each recipe. `training` and `wander` learn them from good batches, and `migration` from the
files of earlier releases.
"""
