package hc

import (
	"context"
	"errors"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// The reasons for which a failover is refused, besides ErrNoContainer and ErrPlacement.
var (
	ErrWorking = errors.New("the container's subquorum is working, so it needs no failover: use `fluidctl container move`, which loses nothing")
	ErrNoCopy  = errors.New("no core node that is up has the container's log: start one that has")

	errFrozen = errors.New("the container is failing over: wait until that has finished")
)

// A subquorum is taken not to work if it answers no read in this many beats,
// which is time for an election and for another after a split vote.
const probeBeats = 5 * electionBeats

// Phase is how far a failover has got.
type Phase uint8

// The phases of a failover. The root's leader takes it from one to the next.
const (
	Running  Phase = iota // it is over, or there never was one
	Frozen                // the old generation is being stopped, and its promises run out
	Starting              // the new generation is named, and has yet to commit
)

// Failover is the latest forced start of a generation of a container's log.
type Failover struct {
	Generation uint64 // all before it are over; zero if there has been no failover
	Phase      Phase

	// These are set when it is no longer Frozen.
	Epoch  uint64       // that named the generation
	From   ident.Node   // the most advanced node that was up
	Index  uint64       // of its last committed entry, which the generation follows
	Voters []ident.Node // the first ones

	// Awaited are the nodes that may have commands which were committed after
	// Index, or after an earlier failover's. Any quorum has one that is among
	// them, even if Spare of them never return.
	Awaited []ident.Node
	Spare   uint8

	// Missing says that committed commands may be lost for good: too many of those
	// nodes were given up, or had not kept enough of their logs.
	Missing bool

	term  uint64 // of the entry at Index
	site  string // where it was asked to go, if anywhere
	since uint64 // the generation of the first failover that Awaited is for
}

func (f *Failover) base() position { return position{index: f.Index, term: f.term} }

// Unstable reports whether commands that were committed may be absent from the
// container, and may yet come back.
func (c Container) Unstable() bool { return c.Failover.Phase != Running || len(c.Failover.Awaited) > 0 }

// FailOver starts a container anew, from the most advanced core node that is up,
// and at a site unless that is empty. It returns once the new generation commits.
// The root finishes a failover whose caller has gone, and a second caller joins it.
func (h *Host) FailOver(ctx context.Context, id GroupID, site string) (Failover, error) {
	probed := false
	err := h.revise(ctx, func(e Epoch) (request, error) {
		c, _ := e.Container(id)
		r := request{verb: verbFreeze, container: Container{ID: id, Failover: Failover{Generation: c.Failover.Generation, site: site}}}
		if probed || c.Failover.Phase == Frozen {
			return r, nil
		}
		probed, r.down = true, h.unreachable(e)
		if _, _, err := (cluster{epoch: e}).after(r); err != nil {
			return r, err
		}
		return r, h.probe(ctx, id)
	})
	for err == nil {
		changed := h.EpochChanged()
		c, found := h.Epoch().Container(id)
		switch {
		case !found:
			return Failover{}, ErrNoContainer
		case c.Failover.Phase == Running:
			return c.Failover, nil
		}
		err = h.await(ctx, changed)
	}
	return Failover{}, err
}

// probe explains why a container should not fail over, if it should not.
func (h *Host) probe(ctx context.Context, id GroupID) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	g := h.group(id)
	if g == nil {
		return ErrNoContainer
	}
	round, end := g.startBarrier(), h.now+probeBeats*g.beatTicks
	for h.now < end {
		g.inquire(h.epoch.cores())
		second := h.resubmit.Next()
		h.mu.Unlock()
		err := h.await(ctx, second)
		if h.mu.Lock(); err != nil {
			return err
		}
		if g.reads.answered >= round {
			return ErrWorking
		}
	}
	if !g.hasCopy() {
		return ErrNoCopy
	}
	return nil
}

// DeclareLost stops a container waiting for the nodes that a failover left behind.
// Should one return after all, it still brings its orphans.
func (h *Host) DeclareLost(ctx context.Context, id GroupID) error {
	return h.revise(ctx, func(e Epoch) (request, error) {
		c, _ := e.Container(id)
		f := Failover{Generation: c.Failover.Generation}
		return request{verb: verbAccount, container: Container{ID: id, Failover: f}, lost: c.Failover.Awaited}, nil
	})
}

func (f *Failover) fields(c *codec.Codec) {
	codec.Uint(c, &f.Generation)
	codec.Uint(c, &f.Phase)
	codec.Uint(c, &f.Epoch)
	codec.Uint(c, &f.From)
	counterField(c, &f.Index)
	codec.Slice(c, &f.Voters, nodeField)
	codec.Slice(c, &f.Awaited, nodeField)
	codec.Uint(c, &f.Spare)
	c.Bool(&f.Missing)
	counterField(c, &f.term)
	c.String(&f.site)
	codec.Uint(c, &f.since)
	c.Require(f.Generation < maxGenerations && f.Phase <= Starting)
}
