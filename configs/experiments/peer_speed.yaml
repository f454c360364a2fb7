experiment: peer_speed
events: 1000000
data: data/active/active-views-shares.json.bz2
single_videos: 40
repeats: 3
quick: {events: 500, single_videos: 1, repeats: 1}
