package hc

import (
	"slices"

	"go.etcd.io/raft/v3/raftpb"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// head describes a group's state, and is written in one batch with each change
// to it. A snapshot is stored as a new edition beside the present one, and
// takes its place by a write of the head alone.
type head struct {
	edition  uint64
	position      // of the last entry applied; zero if there is no state yet
	restored bool // nothing has been applied since a snapshot was installed, or a fork begun

	// Who orders the entries that follow, and on what authority.
	generation uint64
	conf       *raftpb.ConfState
	mandate    mandate

	lineage lineage
	estate  estate // a snapshot's is ignored, as its edition is
}

func (h *head) fields(c *codec.Codec) {
	codec.Uint(c, &h.edition)
	h.position.fields(c)
	c.Bool(&h.restored)
	codec.Uint(c, &h.generation)
	c.Require(generationOf(h.term) <= h.generation && h.generation < maxGenerations)
	h.mandate.fields(c)
	h.lineage.fields(c)
	c.Require(h.lineage.branch() <= h.generation)
	h.estate.fields(c)
	if c.Decoding() {
		h.conf = &raftpb.ConfState{}
	}
	for _, set := range []*[]uint64{&h.conf.Voters, &h.conf.VotersOutgoing, &h.conf.Learners, &h.conf.LearnersNext} {
		codec.Slice(c, set, nodeField)
	}
	autoLeave := h.conf.GetAutoLeave()
	c.Bool(&autoLeave)
	if c.Decoding() {
		h.conf.AutoLeave = &autoLeave
		c.Require(soundConf(h.conf))
	}
}

// soundConf reports whether raft can start from a configuration. To let raft try
// would take time in the square of the voters, for every head that is read.
func soundConf(conf *raftpb.ConfState) bool {
	distinct := func(sets ...[]uint64) bool { return len(nodes(sets...)) == len(slices.Concat(sets...)) }
	outgoing := conf.GetVotersOutgoing()
	return len(conf.GetVoters()) > 0 && (len(outgoing) > 0 || !conf.GetAutoLeave()) &&
		distinct(conf.GetVoters(), conf.GetLearners(), conf.GetLearnersNext()) && distinct(outgoing, conf.GetLearners()) &&
		len(nodes(outgoing, conf.GetLearnersNext())) == len(outgoing)
}

func loadHead(r kv.Reader, group GroupID) (head, error) {
	h := head{conf: &raftpb.ConfState{}}
	_, err := load(r, key(tagHead, uint64(group)), h.fields)
	return h, err
}

func dataPrefix(group GroupID, edition uint64) []byte {
	return key(tagData, uint64(group), edition)
}

// editions lists, in order, those that a group has any keys in.
func editions(r kv.Reader, group GroupID) ([]uint64, error) {
	return numbersUnder(r, key(tagData, uint64(group)))
}

// advance shows the machine the state, which must be as at describes it.
func (g *Group) advance(at head, restored bool) error {
	state, err := g.host.state.SnapshotOf(dataPrefix(g.id, at.edition))
	if err != nil {
		return err
	}
	return g.machine.Advance(state, at.index, restored)
}
