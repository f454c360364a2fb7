experiment: stream_speed
streams: 10
events: 1000000
# tick is no dependency: pip install tick numpydoc six dill
peers: [tick, "tick's least squares", intensify]
seed: 0
quick: {streams: 2, events: 200, peers: [intensify]}
