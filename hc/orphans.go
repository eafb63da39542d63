package hc

import (
	"bytes"
	"errors"

	"go.etcd.io/raft/v3/raftpb"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// strandedLogFactor is how many times larger a log may grow while the root is
// out of reach. Any of it may turn out to be orphans.
const strandedLogFactor = 8

var errGap = errors.New("they are no longer in its log, and are lost unless another node has them")

// estate is what a replica has brought back from branches that were abandoned.
// It is this node's own, and is written with the head that leaves the branch.
type estate struct {
	orphans uint64 // how many there have ever been, which numbers them
	gap     uint64 // the last branch that it entered without all that it should have brought
}

func (e *estate) fields(c *codec.Codec) {
	codec.Uint(c, &e.orphans)
	codec.Uint(c, &e.gap)
}

// orphanage is the orphans after dropped, through kept.
type orphanage struct{ dropped, kept uint64 }

func (o orphanage) empty() bool { return o.dropped >= o.kept }

func openOrphanage(state kv.Reader, group GroupID, at head) (orphanage, error) {
	o, prefix := orphanage{dropped: at.estate.orphans, kept: at.estate.orphans}, key(tagOrphan, uint64(group))
	err := state.Scan(prefix, nil, func(k, _ []byte) bool {
		o.dropped = min(o.kept, numberAfter(prefix, k)-1)
		return false
	})
	return o, err
}

// Orphans returns the oldest of the commands that this node's log held beyond
// the base of a failover, committed or not: up to maxBytes of them, and at least
// one unless there are none. They are durable before the Advance that takes their
// effects back, and are returned again until DropOrphans(through).
func (g *Group) Orphans(maxBytes int) (commands [][]byte, through uint64, err error) {
	o, prefix := g.orphanage(), key(tagOrphan, uint64(g.id))
	if o.empty() {
		return nil, o.dropped, nil
	}
	err = g.host.state.Scan(prefix, key(tagOrphan, uint64(g.id), o.dropped+1), func(k, command []byte) bool {
		number := numberAfter(prefix, k)
		if maxBytes -= len(command); number > o.kept || maxBytes < 0 && len(commands) > 0 {
			return false
		}
		commands, through = append(commands, bytes.Clone(command)), number
		return true
	})
	return commands, through, err
}

// DropOrphans forgets orphans whose effects have been committed anew. The node
// has returned once it has none left. A crash may bring some back.
func (g *Group) DropOrphans(through uint64) error {
	h, o := g.host, g.orphanage()
	through = min(through, o.kept)
	var b kv.Batch
	for number := o.dropped + 1; number <= through; number++ {
		b.Delete(key(tagOrphan, uint64(g.id), number))
	}
	if err := h.state.Write(&b); err != nil {
		return err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	g.orphans.dropped = max(g.orphans.dropped, through)
	return nil
}

func (g *Group) orphanage() orphanage {
	g.host.mu.Lock()
	defer g.host.mu.Unlock()
	return g.orphans
}

// keepOrphans stores the commands in a suspended group's log that a state of
// another branch lacks. They count only once a head has the estate that it
// returns, so after a crash they are stored again under the same numbers.
func (g *Group) keepOrphans(from head, to lineage) (estate, error) {
	h, e, shared := g.host, from.estate, from.lineage.shared(to)
	if g.id == rootQuorum || g.log.last <= shared {
		return e, nil
	}
	forgotten := g.log.base.index
	if branch := from.lineage.branch(); branch > 0 && g.log.base.term == firstTerm(branch) {
		forgotten-- // the first entry of a fork is no command
	}
	if forgotten > shared {
		e.gap = to.branch()
		h.logger.Warn("a failover took back commands that this node cannot bring along",
			"container", g.id, "first", shared+1, "last", forgotten, "reason", errGap)
	}
	for next := max(shared, g.log.base.index) + 1; next <= g.log.last; {
		entries, err := g.log.Entries(next, g.log.last+1, appendBatchBytes)
		if err != nil {
			return e, err
		}
		var b kv.Batch
		for _, entry := range entries {
			if isCommand(entry) {
				e.orphans++
				b.Put(key(tagOrphan, uint64(g.id), e.orphans), entry.GetData())
			}
		}
		if err := h.state.Write(&b); err != nil {
			return e, err
		}
		next += uint64(len(entries))
	}
	return e, h.state.Sync()
}

func isCommand(e *raftpb.Entry) bool {
	return e.GetType() == raftpb.EntryNormal && len(e.GetData()) > 0
}

// stranded reports whether the root may have frozen a container unknown to this node.
func (h *Host) stranded() bool {
	root := h.group(rootQuorum)
	return root.route.via == 0 || root.reads.covered < root.firstRound
}

// tickStranded lets the logs shrink again when the root is back.
func (h *Host) tickStranded() {
	was := h.wasStranded
	if h.wasStranded = h.stranded(); was && !h.wasStranded {
		for _, g := range h.groups {
			g.ringUpkeep()
		}
	}
}
