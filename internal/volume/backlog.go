package volume

import (
	"cmp"
	"slices"

	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// Backlog is the work that a node has accepted and that has not committed.
type Backlog struct {
	Ops        int
	Bytes      int64 // written by those ops
	DirtyFiles int   // changed and not yet closed
	// Recovered says that some ops in an outbox are from before the node's start. Their
	// callers are gone, so nobody else knows that they are under way.
	Recovered bool

	// Of its ops, those that no other node is known to have.
	Unshared      int
	UnsharedBytes int64
	// The ops of other nodes that this one carries.
	Carried      int
	CarriedBytes int64
	Stalled      error // why some ops cannot commit, other than for want of a quorum

	CutOff      bool              // some calls fail at once, for want of a quorum
	Unreachable []ident.Container // where
}

// Backlog never waits for another node.
func (v *Volume) Backlog() Backlog {
	b := Backlog{DirtyFiles: len(v.files.dirty())}
	for id, c := range v.roster.all() {
		if c.reach.cutOff.Load() {
			b.CutOff, b.Unreachable = true, append(b.Unreachable, id)
		}
		c.order.Lock() // an op that has left the outbox is not in the replica until Advance is over
		pending, p := c.outbox.pending(), c.pool.Status()
		c.order.Unlock()
		for _, t := range pending {
			b.Recovered = b.Recovered || t.recovered
			b.Ops, b.Bytes = b.Ops+1, b.Bytes+t.writtenBytes
			b.Unshared, b.UnsharedBytes = b.Unshared+1, b.UnsharedBytes+t.writtenBytes
		}
		b.Ops, b.Bytes = b.Ops+p.Own, b.Bytes+p.OwnBytes
		b.Unshared, b.UnsharedBytes = b.Unshared+p.Unshared, b.UnsharedBytes+p.UnsharedBytes
		b.Carried, b.CarriedBytes = b.Carried+p.Carried, b.CarriedBytes+p.CarriedBytes
		b.Stalled = cmp.Or(b.Stalled, p.Stalled)
	}
	slices.Sort(b.Unreachable)
	return b
}

// Space returns the room for content on this node's disk, and the size of all
// containers. It never waits for another node.
func (v *Volume) Space() (space disk.Space, sum meta.Usage, err error) {
	if space, err = v.cfg.Disk.Space(); err != nil {
		return space, sum, err
	}
	for _, c := range v.roster.all() {
		usage, err := committed(c, meta.Tree.Usage)
		if err != nil {
			return space, sum, err
		}
		sum.Inodes, sum.Bytes = sum.Inodes+usage.Inodes, sum.Bytes+usage.Bytes
	}
	return space, sum, nil
}
