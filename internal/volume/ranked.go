package volume

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/internal/sla"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// probeEvery is how often a mount that has given up on strong reads times one.
const probeEvery = time.Second

// ranked is a strong mount whose reads follow an SLA. A lease makes a read strong for
// nothing. Without one it is strong if that promises the most, and otherwise comes from
// the view as it is, and the kernel keeps none of it. Writes and locks are not weakened.
//
// A read that is too late for every choice is worth nothing, but does not fail for that.
// None is weaker than all that the SLA lists.
type ranked struct {
	strong
	*latencies
}

// latencies are those of a container's strong reads without a lease.
type latencies struct {
	mu      sync.Mutex
	window  sla.Window
	probing bool
}

func (l *latencies) add(took time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.window.Add(time.Now(), took)
}

// delivered counts reads by the rank that they met, and last those that met none.
type delivered []atomic.Uint64

// Delivery is what a mount's SLA has got for the reads that reached the volume. Those
// that the kernel answers by itself are strong, and are not counted.
type Delivery struct {
	Reads   uint64
	Met     []uint64 // by rank
	Utility float64  // the mean
}

// Delivery is zero for a mount with no SLA.
func (v *Volume) Delivery() (d Delivery) {
	for rank := range v.delivered {
		reads := v.delivered[rank].Load()
		if d.Reads += reads; rank < len(v.cfg.SLA) {
			d.Met, d.Utility = append(d.Met, reads), d.Utility+float64(reads)*v.cfg.SLA[rank].Utility
		}
	}
	d.Utility /= float64(max(d.Reads, 1))
	return d
}

func (m ranked) deliver(took time.Duration, holds func(sla.Consistency) bool) {
	rank, met := m.c.cfg.SLA.Met(took, holds)
	if !met {
		rank = len(m.c.cfg.SLA)
	}
	m.c.v.delivered[rank].Add(1)
}

func always(sla.Consistency) bool { return true }

func (m ranked) look(ctx context.Context, at target) (Answer, error) {
	c, began := m.c, time.Now()
	if wait.Closed(c.started) { // this also asks for the leases that it lacks
		if a, overtaken, unleased, wait, err := c.lookNow(at); !unleased && wait == nil && overtaken == nil {
			m.deliver(0, always)
			return a, err
		}
	}
	for inReach := true; ; {
		holds := m.viewHolds()
		limit, local := m.choose(holds, time.Since(began), inReach)
		if local {
			m.probe()
			m.deliver(time.Since(began), holds)
			return c.lookAsItIs(at)
		}
		a, err := m.lookWithin(ctx, at, limit)
		switch late := errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil; {
		case errors.Is(err, ErrTimeout) && inReach:
			inReach = false
		case errors.Is(err, ErrTimeout):
			m.deliver(sla.Forever, func(sla.Consistency) bool { return false })
			return a, err
		case !late:
			m.deliver(time.Since(began), always)
			return a, err
		}
	}
}

func (m ranked) lookWithin(ctx context.Context, at target, limit time.Duration) (Answer, error) {
	caller, began := ctx, time.Now()
	if limit < m.c.cfg.Timeout {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, limit)
		defer cancel()
	}
	a, err := m.strong.look(ctx, at)
	if _, refused := errors.AsType[meta.Refusal](err); err == nil || refused {
		m.add(time.Since(began))
	} else if caller.Err() == nil {
		m.add(sla.Forever)
	}
	return a, err
}

// viewHolds returns which guarantees the view meets as it is. Before the start it lacks
// the outbox, and may have gone back. Causes can lie in other containers, so those
// take a strong read.
func (m ranked) viewHolds() func(sla.Consistency) bool {
	c := m.c
	proof, _ := c.prove()
	age, started := c.cfg.Uptime()-proof.at, wait.Closed(c.started)
	c.view.mu.RLock()
	founded := c.view.founded
	c.view.mu.RUnlock()
	return func(wanted sla.Consistency) bool {
		switch bound, bounded := wanted.Bound(); {
		case wanted == sla.Eventual:
			return founded
		case wanted == sla.Strong, wanted == sla.Causal:
			return false
		case bounded:
			return started && proof.known && age <= bound
		}
		return started
	}
}

// instant is the latency of the view.
var instant = func() (w sla.Window) {
	w.Add(time.Time{}, 0)
	return w
}()

// choose reports whether the view is to answer, or else how long to try for better.
func (m ranked) choose(holds func(sla.Consistency) bool, spent time.Duration, inReach bool) (limit time.Duration, local bool) {
	agreed := m.c.cfg.SLA
	routes := []sla.Route{{Latency: &instant, Holds: func(wanted sla.Consistency) float64 {
		if holds(wanted) {
			return 1
		}
		return 0
	}}}
	if inReach && !m.c.reach.cutOff.Load() {
		routes = append(routes, sla.Route{Latency: &m.window})
	}
	m.mu.Lock()
	choice, ok := agreed.Choose(routes, spent)
	m.mu.Unlock()
	if ok && choice.Route > 0 {
		return agreed[choice.Rank].Limit() - spent, false
	}
	_, local = agreed.Met(0, holds)
	return sla.Forever, local
}

// probe times a barrier now and then, so that strong reads come back when they can.
func (m ranked) probe() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if last, _ := m.window.Last(); m.probing || time.Since(last) < probeEvery || m.c.openLog() == nil {
		return
	}
	m.probing = true
	go func() {
		began, took := time.Now(), sla.Forever
		if m.c.catchUp(m.c.life) == nil {
			took = time.Since(began)
		}
		m.mu.Lock()
		defer m.mu.Unlock()
		m.window.Add(time.Now(), took)
		m.probing = false
	}()
}

// lookAsItIs waits for nothing, not even for a transfer that is in doubt.
func (c *Container) lookAsItIs(at target) (Answer, error) {
	c.view.mu.RLock()
	defer c.view.mu.RUnlock()
	tree := c.view.tree()
	if at.dir != 0 {
		e, err := tree.LookupSettled(at.dir, at.name)
		if at.ino = e.Ino; err != nil || e.IsGraft() {
			return Answer{Inode: meta.Inode{Ino: e.Ino}}, err
		}
	}
	n, err := tree.Inode(at.ino)
	if err != nil {
		return Answer{}, err
	}
	if n.Hops > 0 && at.dir != 0 {
		c.v.travellers.note(n.Ino, c)
	}
	if f := c.v.files.find(n.Ino); f != nil {
		n, _ = f.showing(n)
	}
	return Answer{Inode: n}, nil
}
