package hc

import (
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// This is a replica's part in a failover. It stands still, says where, and then
// goes on in the new generation: by itself if it is at the base, and otherwise
// from a snapshot.

// fenced reports whether a failover has ended the generation that the group is
// in. It then neither votes nor follows, and has no route.
func (g *Group) fenced() bool { return g.generation < g.spec.Failover.Generation }

// atBase reports whether the group can begin the new generation from its own state.
func (g *Group) atBase() bool {
	f := &g.spec.Failover
	return g.fenced() && f.Phase != Frozen && g.applied.position == f.base()
}

// beginFork applies the first entry of a failover's generation, into a batch.
func (g *Group) beginFork(at head, f Failover, b *kv.Batch) (head, error) {
	var voters []uint64
	for _, id := range f.Voters {
		if voters = append(voters, uint64(id)); id == f.From {
			slices.Reverse(voters) // the first is to lead, and this one need fetch nothing
		}
	}
	at = at.forked(f.Generation, f.Epoch, voters)
	prefix := dataPrefix(g.id, at.edition)
	tx := kv.NewOverlay(kv.Prefixed(g.host.state, prefix))
	err := g.machine.Failover(tx, at.index, f.Generation, f.Epoch)
	tx.CopyTo(kv.PrefixedWriter(b, prefix))
	return at, err
}

// foreign reports whether a feed comes from a log that does not continue this one.
func (g *Group) foreign(feed *message) bool {
	return g.fenced() || feed.branch != g.applied.lineage.branch()
}

// leaveBranch asks for a snapshot if a foreign feed is from a later generation,
// and reports whether it is.
func (g *Group) leaveBranch(s *subscription, feed *message) bool {
	generation := generationOf(feed.term)
	if generation <= g.generation || generation < g.spec.Failover.Generation {
		return false
	}
	s.idleBeats = 0
	g.needSnapshot(s.node)
	return true
}

// pledge is what a replica tells the root that it will keep to. That counts only
// once the state, which has the epoch in it too, has been synced.
type pledge struct {
	fence  uint64 // it stands still for this failover
	index  uint64 // with this applied
	policy uint64 // it keeps obligations, as the policy of this epoch asks
}

func (g *Group) pledge() (p pledge) {
	still := g.node != nil && g.appending == 0 && g.applied.index == g.vote.commit
	if g.fenced() && g.spec.Failover.Phase == Frozen && still {
		p.fence, p.index = g.spec.Failover.Generation, g.applied.index
	}
	if g.bound && !g.spec.Armed {
		p.policy = g.spec.Revised
	}
	return p
}

func (g *Group) owesPledge() bool {
	p := g.pledge()
	return p != pledge{} && p != g.pledged
}

func (g *Group) syncPledge() error {
	h := g.host
	h.mu.Lock()
	p := g.pledge()
	h.mu.Unlock()
	if err := h.state.Sync(); err != nil {
		return err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	g.pledged = p
	return nil
}

// report is a replica's account of itself.
type report struct {
	head    head // its index is zero if the node has no state
	last    uint64
	pledge  pledge
	orphans bool // it has some left
}

func (g *Group) report() report {
	r := report{head: g.applied, last: g.last, orphans: !g.orphans.empty()}
	if g.pledge() == g.pledged {
		r.pledge = g.pledged
	}
	return r
}

func (r *report) fields(c *codec.Codec) {
	hasState := r.head.index > 0
	if c.Bool(&hasState); hasState {
		r.head.fields(c)
	}
	counterField(c, &r.last)
	codec.Uint(c, &r.pledge.fence)
	codec.Uint(c, &r.pledge.policy)
	c.Bool(&r.orphans)
}
