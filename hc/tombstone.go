package hc

import (
	"slices"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// A log is a chain of generations, each a Raft group of its own. A generation
// is the high bits of its terms, so positions compare across generations, and
// a term says whose message it is.
const (
	termBits       = 32
	maxGenerations = 1 << 24 // see Machine.Failover

	// A tombstone is stored as the kind of change of voters that is otherwise
	// unused. So raft lets no other change overlap it.
	entryTombstone = raftpb.EntryConfChange
)

func generationOf(term uint64) uint64 { return term >> termBits }

// firstTerm is the term in which a generation starts. It never has a leader.
func firstTerm(generation uint64) uint64 { return generation<<termBits + 1 }

// tombstone is the last entry of a generation. Whoever applies it goes on, at
// the next index, in the generation that it names.
type tombstone struct {
	generation uint64
	mandate    mandate
	voters     []uint64 // the first is to lead
}

func (t *tombstone) fields(c *codec.Codec) {
	codec.Uint(c, &t.generation)
	t.mandate.fields(c)
	codec.Slice(c, &t.voters, nodeField)
}

func (t tombstone) conf() *raftpb.ConfState {
	return &raftpb.ConfState{Voters: t.voters, AutoLeave: new(false)}
}

// tombstoneIn reads an entry. Every node alike takes one that move could not
// have made for an empty entry.
func tombstoneIn(e *raftpb.Entry) (t tombstone, ok bool) {
	if e.GetType() != entryTombstone {
		return t, false
	}
	cc := new(raftpb.ConfChange)
	ok = proto.Unmarshal(e.GetData(), cc) == nil && codec.Decode(cc.GetContext(), t.fields) == nil &&
		generationOf(e.GetTerm()) < t.generation && t.generation < maxGenerations && soundConf(t.conf())
	return t, ok
}

func isTombstone(e *raftpb.Entry) bool {
	_, ok := tombstoneIn(e)
	return ok
}

// untilTombstone is the tombstone check: it cuts an index down to where this
// generation's log ends.
//
// Raft knows nothing of that end. A leader that inherits a tombstone can commit
// it only by committing an entry of its own after it, at an index that belongs
// to the next generation. So whatever is proposed, reported as committed,
// released or offered to a read passes through here.
func (g *Group) untilTombstone(index uint64) uint64 {
	if g.tombstone == 0 || g.host.ignoreTombstones {
		return index
	}
	return min(index, g.tombstone)
}

// buried reports whether an index is past the tombstone.
func (g *Group) buried(index uint64) bool { return g.untilTombstone(index) < index }

// ended reports whether the tombstone has committed. From then on, the next
// generation may be committing commands of which this one knows nothing.
func (g *Group) ended() bool { return g.buried(g.vote.commit + 1) }

// noteTombstone looks through entries that replace the log from their index on.
func (g *Group) noteTombstone(entries []*raftpb.Entry) {
	if g.tombstone != 0 && g.tombstone < entries[0].GetIndex() {
		return
	}
	g.tombstone = 0
	if i := slices.IndexFunc(entries, isTombstone); i >= 0 {
		g.tombstone = entries[i].GetIndex()
	}
}

// move has a leader end its generation, once a majority of the next one keeps
// up. They are members of this one, so they hear of the commit at once.
func (g *Group) move() {
	var ready, others []uint64
	for _, id := range g.named {
		switch {
		case id == g.host.self:
			ready = slices.Insert(ready, 0, uint64(id))
		case g.keepsUp(id):
			ready = append(ready, uint64(id))
		default:
			others = append(others, uint64(id))
		}
	}
	if len(ready) > len(others) {
		t := tombstone{generation: g.goal.generation, mandate: g.nextMandate(), voters: append(ready, others...)}
		g.proposeChange(&raftpb.ConfChange{Context: codec.Encode(t.fields)})
	}
}

// inaugurate spares a new generation the wait for an election timeout.
func (g *Group) inaugurate() {
	voters := g.conf.GetVoters()
	if g.vote.term != firstTerm(g.generation) || len(voters) < 2 {
		return
	}
	switch first := ident.Node(voters[0]); {
	case first != g.host.self:
		// The old leader is gone, so if the first voter missed the tombstone only we can
		// tell it. Any message from this generation does, and raft ignores this one.
		if g.generation > 0 && g.votes(g.host.self) {
			g.send(first, message{kind: kindRaft, raftType: raftpb.MsgHeartbeatResp, term: g.vote.term})
		}
	case !g.mayLead():
	case g.generation == 0:
		// The other founders may not have the log yet, and a poll can be repeated.
		_ = g.node.Campaign() // it has no way to fail
	case g.role == raft.StateFollower:
		// A poll would lengthen the pause. The others hold the call until they are ready.
		g.campaignNow()
	}
}
