package replication

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
)

const maxSupplyPause = time.Second

// Need is a recipe to secure, less an Old one that is secure already.
type Need struct{ Recipe, Old chunk.Recipe }

// Receipt says that some blobs are durable.
type Receipt struct {
	// Holders are the nodes that said so, in order.
	Holders []ident.Node
	// Collection is the last collection that is sure to leave them all alone. Their
	// ops must commit before the next begins, or else be secured again.
	Collection uint64
}

// Secure returns once every blob of the needs is durable: as the container's Layout
// says or, without one, on one majority of its voters. Blobs that are not here it fetches from
// wherever they are. It keeps trying until ctx ends, and fails sooner only with
// ErrLost or, if full disks deny that, with ENOSPC.
// As blobs move it calls progress, which may be nil, on the caller's goroutine.
func (c *Container) Secure(ctx context.Context, needs []Need, progress func()) (_ Receipt, err error) {
	if progress == nil {
		progress = func() {}
	}
	c.s.lastWrite.note()
	if _, err := c.collection(); err != nil { // which the holders are then told
		return Receipt{}, err
	}
	defer c.s.beginSecuring()()
	defer func() { c.metLoss.CompareAndSwap(false, errors.Is(err, ErrLost)) }()
	return c.s.keepers.secure(ctx, c, needs, progress)
}

func (c *Container) secureOnNodes(ctx context.Context, needs []Need, progress func()) (_ Receipt, err error) {
	if alone := []ident.Node{c.s.config.Self}; c.members().are(alone) {
		switch collection, err := c.supplySelf(ctx, delivery{needs: needs, owes: everyBlob}, func() {}); {
		case err == nil && slices.Equal(c.members().Voters, alone):
			return Receipt{alone, collection}, nil
		case err != nil && !errors.Is(err, ErrUnreachable):
			return Receipt{}, err
		}
	}
	sp := spreading{
		c: c, needs: slices.Clone(needs), progress: progress,
		began: time.Now(), shunned: map[ident.Node]time.Time{}, full: map[ident.Node]bool{},
	}
	for {
		var receipt Receipt
		if layout := c.members().Layout; layout.IsZero() {
			receipt, err = c.secureOnVoters(ctx, sp.needs, progress)
		} else {
			receipt, err = sp.attempt(ctx, layout)
		}
		if !errors.Is(err, errReplan) {
			return receipt, err
		}
	}
}

// delivery is what one node is to have of some needs.
type delivery struct {
	to    ident.Node
	needs []Need
	owes  owing
}

// outcome is the end of one attempt to supply one node.
type outcome struct {
	node       ident.Node
	collection uint64
	err        error
}

// secureOnVoters supplies each holder at its own pace, until a majority of voters is
// done. What is queued for the others by then still goes, and they fetch the rest when
// they see the commit. A receipt holds through its collection, so it outlasts a change of members.
func (c *Container) secureOnVoters(ctx context.Context, needs []Need, progress func()) (Receipt, error) {
	s := c.s
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.life, cancel)()
	outcomes, advanced := make(chan outcome), make(chan struct{}, 1)
	supplies, receipted, full := map[ident.Node]context.CancelFunc{}, map[ident.Node]bool{}, map[ident.Node]bool{}
	collections := map[ident.Node]uint64{}
	poll, lastUp := time.NewTimer(pollInterval), time.Now()
	defer poll.Stop()
	for {
		regrouped, members := s.regrouped.Next(), c.members()
		if !members.Layout.IsZero() {
			return Receipt{}, errReplan
		}
		done := members.voting(receipted)
		if len(done) >= members.majority() {
			progress()
			return receiptOf(done, collections), nil
		}
		if full := members.voting(full); len(full) > 0 && len(members.Voters)-len(full) < members.majority() {
			return Receipt{}, fmt.Errorf("too few voters have room for a copy; free some space on nodes %v: %w", full, syscall.ENOSPC)
		}
		for node, stop := range supplies {
			if !members.holds(node) {
				stop()
				delete(supplies, node)
			}
		}
		for _, node := range members.Holders {
			if supplies[node] == nil && !receipted[node] {
				ctx, stop := context.WithCancel(ctx)
				supplies[node] = stop
				s.spawn(func() { c.supplyUntilDone(ctx, delivery{node, needs, everyBlob}, advanced, outcomes) })
			}
		}
		select {
		case <-ctx.Done():
			return Receipt{}, fmt.Errorf("%d of %d voters have the data: %w", len(done), len(members.Voters), ctx.Err())
		case <-regrouped:
		case <-advanced:
			progress()
		case <-poll.C:
			if s.inching(members.Voters, done) {
				progress()
			}
			if slices.ContainsFunc(s.remote(members.Voters), func(p *peer) bool { return p.up() && !receipted[p.id] }) {
				lastUp = time.Now()
			}
			poll.Reset(outagePause(lastUp))
		case o := <-outcomes:
			switch full[o.node] = errors.Is(o.err, syscall.ENOSPC); {
			case o.err == nil:
				receipted[o.node], collections[o.node] = true, o.collection
			case !slices.Contains(members.Voters, o.node):
			case errors.Is(o.err, ErrLost), errors.Is(o.err, codec.ErrMalformed):
				return Receipt{}, o.err
			default:
				s.config.Log.Debug("a voter did not take blobs", "node", o.node, "cause", o.err)
			}
		}
	}
}

func receiptOf(holders []ident.Node, collections map[ident.Node]uint64) Receipt {
	r := Receipt{Holders: holders, Collection: collections[holders[0]]}
	for _, node := range holders {
		r.Collection = min(r.Collection, collections[node])
	}
	return r
}

// inching reports whether blobs are on their way, however slowly, to one of some
// nodes that is not done.
func (s *Service) inching(nodes, done []ident.Node) bool {
	return slices.ContainsFunc(s.remote(nodes), func(p *peer) bool {
		return !slices.Contains(done, p.id) && p.sender.inching.age() < 2*pollInterval
	})
}

// supplyUntilDone reports each attempt's outcome, until one succeeds.
func (c *Container) supplyUntilDone(ctx context.Context, d delivery, advanced chan<- struct{}, outcomes chan<- outcome) {
	s, node := c.s, d.to
	var landed, furthest int
	step := func() {
		// Going over old ground after a failure is not progress.
		if landed++; landed > furthest {
			furthest = landed
			select {
			case advanced <- struct{}{}:
			default:
			}
		}
	}
	var earlier uint64 // requests from before this call, whose transfers it may join
	if node != s.config.Self {
		earlier = s.peer(node).sender.requests.Load()
	}
	var delay backoff
	for ctx.Err() == nil {
		var collection uint64
		var err error
		switch landed = 0; {
		case node == s.config.Self:
			collection, err = c.supplySelf(ctx, d, step)
		case s.peer(node).up():
			p := supply{c: c, to: s.peer(node).sender, owes: d.owes, landed: step, collection: s.Collection()}
			err = p.run(ctx, d.needs)
			collection = p.collection
		default:
			for down := time.Now(); ctx.Err() == nil && !s.peer(node).up(); {
				_ = wait.For(ctx, outagePause(down))
			}
			continue
		}
		if full, ok := errors.AsType[fullError](err); ok && full.request <= earlier {
			continue // there may be room by now
		}
		select {
		case outcomes <- outcome{node, collection, err}:
		case <-ctx.Done():
		}
		if err == nil {
			return
		}
		_ = wait.For(ctx, delay.next(maxSupplyPause))
	}
}

// supplySelf makes this node's own copies durable.
func (c *Container) supplySelf(ctx context.Context, d delivery, landed func()) (collection uint64, err error) {
	collection = c.s.Collection()
	g := c.s.gatherParts(ctx, d.owes, nil)
	g.landed = func(int64) { landed() }
	for _, need := range d.needs {
		if g.recipe(c.id, need.Recipe, need.Old) != nil {
			break
		}
	}
	if err := g.wait(); err != nil {
		return 0, err
	}
	return collection, c.s.store.Sync()
}
