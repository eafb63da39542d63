package replication

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/erasure"
	"github.com/fluidfs/fluidfs/internal/ident"
)

const maxShunFor = 5 * time.Minute

// errReplan ends an attempt to secure blobs that has been overtaken by events.
var errReplan = errors.New("the blobs are to go to other nodes")

// spreading is one call of Secure for a container that has a Layout.
type spreading struct {
	c        *Container
	needs    []Need
	progress func()

	began   time.Time
	shunned map[ident.Node]time.Time // until when, since an attempt to supply it failed
	full    map[ident.Node]bool
	widened bool
}

// takes reports whether a node is worth including in a plan.
func (sp *spreading) takes(node ident.Node) bool {
	s := sp.c.s
	connecting := s.started.age() < hungAfter // no node has been silent for that long yet
	return (connecting || s.responsive(node)) && !time.Now().Before(sp.shunned[node])
}

// shun leaves a node out of the plans for as long again as the call has taken. So nodes
// that are slow to refuse do not take turns for ever, while another would take the blobs.
func (sp *spreading) shun(node ident.Node) {
	sp.shunned[node] = time.Now().Add(min(max(time.Since(sp.began), shunFor), maxShunFor))
}

// widen reports whether to go on to a plan that outlives more sites than one that is done,
// since some have come back meanwhile. It does so once, for they may come and go.
func (sp *spreading) widen(layout, done Layout) bool {
	if next, _ := layout.among(sp.takes); sp.widened || next.copies() <= done.copies() {
		return false
	}
	sp.widened = true
	return true
}

// attempt supplies every node of one plan, all at once. It ends with errReplan when
// it is waiting for a node that another plan can do without.
func (sp *spreading) attempt(ctx context.Context, layout Layout) (Receipt, error) {
	s := sp.c.s
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.life, cancel)()
	plan, possible := layout.among(sp.takes)
	if !possible { // nobody knows which nodes will be back first
		plan = layout
	}
	outcomes, advanced := make(chan outcome), make(chan struct{}, 1)
	holders := plan.members().Holders
	owing, collections := map[ident.Node]*atomic.Bool{}, map[ident.Node]uint64{}
	for _, node := range holders {
		some := new(atomic.Bool)
		owing[node] = some
		d := delivery{to: node, needs: sp.needs, owes: func(blob chunk.Hash, blobBytes int64) (erasure.Form, bool) {
			form, owed := plan.owed(node, blob, blobBytes)
			some.CompareAndSwap(false, owed)
			return form, owed
		}}
		s.spawn(func() { sp.c.supplyUntilDone(ctx, d, advanced, outcomes) })
	}
	vacant := slices.ContainsFunc(plan.Sites, func(site []ident.Node) bool { return len(site) == 0 })
	poll, lastUp := time.NewTimer(pollInterval), time.Now()
	defer poll.Stop()
	for awaited := slices.Clone(holders); len(awaited) > 0 || vacant; {
		regrouped := s.regrouped.Next()
		if err := sp.review(layout, plan, vacant || !possible || !every(awaited, sp.takes)); err != nil {
			return Receipt{}, err
		}
		select {
		case <-ctx.Done():
			return Receipt{}, fmt.Errorf("too few sites have taken the data, and nodes %v have not: %w", awaited, ctx.Err())
		case <-regrouped:
		case <-advanced:
			sp.progress()
		case <-poll.C:
			if s.inching(awaited, nil) {
				sp.progress()
			}
			if slices.ContainsFunc(s.remote(awaited), (*peer).up) {
				lastUp = time.Now()
			}
			poll.Reset(outagePause(lastUp))
		case o := <-outcomes:
			switch sp.full[o.node] = errors.Is(o.err, syscall.ENOSPC); {
			case o.err == nil:
				awaited = slices.DeleteFunc(awaited, func(n ident.Node) bool { return n == o.node })
				collections[o.node] = o.collection
				delete(sp.shunned, o.node)
			case errors.Is(o.err, ErrLost), errors.Is(o.err, codec.ErrMalformed):
				return Receipt{}, o.err
			case errors.Is(o.err, ErrUnreachable): // it is the content that is out of reach
			case errors.Is(o.err, errBacklog): // it is busy with this node's other writes
			default:
				sp.shun(o.node)
				s.config.Log.Debug("a holder did not take blobs", "node", o.node, "cause", o.err)
			}
		}
	}
	if sp.progress(); sp.widen(layout, plan) {
		return Receipt{}, errReplan
	}
	holders = slices.DeleteFunc(holders, func(n ident.Node) bool { return !owing[n].Load() })
	return Receipt{Holders: holders, Collection: slices.Min(slices.Collect(maps.Values(collections)))}, nil
}

// review says why an attempt at a plan is not to go on, if it is not.
func (sp *spreading) review(layout, plan Layout, heldUp bool) error {
	now := sp.c.members().Layout
	if !now.equal(layout) {
		return errReplan
	}
	if !heldUp {
		return nil
	}
	if next, possible := now.among(sp.takes); possible && !next.equal(plan) {
		return errReplan
	}
	full := slices.DeleteFunc(slices.Sorted(maps.Keys(sp.full)), func(n ident.Node) bool { return !sp.full[n] })
	if _, possible := now.among(func(n ident.Node) bool { return !sp.full[n] }); !possible && len(full) > 0 {
		return fmt.Errorf("too few sites have room for the data; free some space on nodes %v: %w", full, syscall.ENOSPC)
	}
	return nil
}

func every(nodes []ident.Node, is func(ident.Node) bool) bool {
	return !slices.ContainsFunc(nodes, func(n ident.Node) bool { return !is(n) })
}
