package hc

import (
	"math/rand/v2"
	"testing"

	"go.etcd.io/raft/v3/confchange"
	"go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"
)

func TestSoundConfAgreesWithRaft(t *testing.T) {
	rng, sound := rand.New(rand.NewPCG(1, 0)), 0
	some := func(most int) (ids []uint64) {
		for range rng.IntN(most + 1) {
			ids = append(ids, 1+rng.Uint64N(5))
		}
		return ids
	}
	for range 3000 {
		conf := &raftpb.ConfState{Voters: some(3), VotersOutgoing: some(3), Learners: some(2), LearnersNext: some(2), AutoLeave: new(rng.IntN(2) == 0)}
		progress := tracker.MakeProgressTracker(1, 0)
		var err error
		progress.Config, progress.Progress, err = confchange.Restore(confchange.Changer{Tracker: progress}, conf)
		want := err == nil && len(conf.GetVoters()) > 0 && conf.Equivalent(progress.ConfState()) == nil
		if sound += one(want); soundConf(conf) != want {
			t.Fatalf("%v: want %v", conf, want)
		}
	}
	if sound < 100 {
		t.Errorf("only %d were sound", sound)
	}
}
