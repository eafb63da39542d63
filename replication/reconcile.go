package replication

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/blobstore/merkle"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/replication/internal/blobpb"
)

// Followers bring a node what the log calls for, and never look back. Reconciling finds
// what they have passed and the node is without. It only pulls, and sets only grow, so
// no blob crosses a link twice and the holders' sets meet at their union.

const (
	// One call stops comparing after so many round trips, or blobs found.
	maxCompareSteps = 16
	maxLacking      = 256

	lossCheckInterval = 5 * time.Second
	// reconcilePause is how long to leave what could not be had, or what a busy
	// follower is probably about to bring.
	reconcilePause = time.Minute
)

// reconciler is a container's state between calls of Reconcile.
type reconciler struct {
	mu         sync.Mutex // one call at a time
	comparison *merkle.Comparison
	// Whom it began with, their digest then, and whether all has gone well since.
	peer   ident.Node
	digest uint64
	clean  bool

	last   moment // when one last ended
	failed map[ident.Node]time.Time
	// covered has, for a holder, a digest of its set of which this node has everything.
	covered map[ident.Node]uint64
}

// mender is the service's state between searches for lost copies.
type mender struct {
	mu  sync.Mutex // one at a time
	due time.Time
}

// Digest sums up the blobs that this node holds for the container, as of a few seconds
// ago. It is zero if that is none, or the node is not a holder.
func (c *Container) Digest() uint64 {
	if !c.isHolder() {
		return 0
	}
	return c.tally.set.Digest()
}

// Reconcile fetches, from a peer with a certain Digest, blobs that this node should have:
// copies that it has lost and, between holders, whatever else the peer holds. It may be
// called for any peer, and often. It does a bounded amount, and mostly nothing.
func (c *Container) Reconcile(ctx context.Context, peer ident.Node, theirs uint64) (fetchedBlobs int, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.life, cancel)()
	mended, err := c.mend(ctx, peer)
	pulled, failure := c.pull(ctx, peer, theirs)
	return mended + pulled, errors.Join(err, failure)
}

// mend replaces the copies that the store knows it has lost, whatever they are kept for.
func (c *Container) mend(ctx context.Context, peer ident.Node) (fetchedBlobs int, err error) {
	s, m := c.s, &c.s.mender
	if !m.mu.TryLock() {
		return 0, nil
	}
	defer m.mu.Unlock()
	if time.Now().Before(m.due) {
		return 0, nil
	}
	g := s.gather(ctx, 0, s.background)
	g.from = peer
	_ = g.note(s.store.Lost(func(blob chunk.Hash, bytes int64) error { return g.add(want{in: c.id, blob: blob, bytes: bytes}) }))
	if err = g.wait(); g.fetched > 0 {
		err = cmp.Or(s.store.Sync(), err)
	}
	if m.due = time.Now().Add(lossCheckInterval); err != nil && g.fetched == 0 {
		m.due = time.Now().Add(reconcilePause)
	}
	return g.fetched, err
}

func (c *Container) pull(ctx context.Context, peer ident.Node, theirs uint64) (fetchedBlobs int, err error) {
	r := &c.reconciler
	if theirs == 0 || theirs == c.tally.set.Digest() || !r.mu.TryLock() {
		return 0, nil
	}
	defer r.mu.Unlock()
	if ctx.Err() != nil || !c.worthComparing(peer, theirs) {
		return 0, nil
	}
	if r.comparison == nil {
		r.comparison, r.peer, r.digest, r.clean = c.tally.set.Compare(), peer, theirs, true
	}
	var lacking []chunk.Hash
	for range maxCompareSteps {
		var more []chunk.Hash
		more, err = r.comparison.Step(func(paths []merkle.Path) ([][]byte, error) { return c.s.peer(peer).branches(ctx, c.id, paths) })
		if lacking = append(lacking, more...); err != nil || r.comparison.Done() || len(lacking) >= maxLacking {
			break
		}
	}
	g := c.s.gather(ctx, blobstore.Held, c.s.background)
	g.from, g.mark = peer, c.tally.hold
	for _, blob := range lacking {
		// Sizes are not known. This one makes batches that suit large blobs and small.
		if g.add(want{in: c.id, blob: blob, bytes: gatherBatchBytes / 32}) != nil {
			break
		}
	}
	err = errors.Join(err, g.wait(), c.tally.flush())
	r.note(peer, err)
	return g.fetched, err
}

// worthComparing needs the reconciler's lock held.
func (c *Container) worthComparing(peer ident.Node, theirs uint64) bool {
	r, members := &c.reconciler, c.members()
	if !members.holds(c.s.config.Self) || !members.holds(peer) || r.covered[peer] == theirs || time.Since(r.failed[peer]) < reconcilePause {
		return false
	}
	_, _, atEnd := c.held.reach()
	return r.comparison != nil || atEnd && !c.tally.pending() || r.last.age() >= reconcilePause
}

// note records how a call went. A comparison goes on past blobs that could not be had,
// with whichever holder comes next, so that they cannot keep it from the rest.
func (r *reconciler) note(peer ident.Node, err error) {
	if err != nil {
		r.failed[peer] = time.Now()
	}
	if r.clean = r.clean && err == nil && peer == r.peer; !r.comparison.Done() {
		return
	}
	if r.clean {
		r.covered[peer] = r.digest
	}
	r.comparison = nil
	r.last.note()
}

func (p *peer) branches(ctx context.Context, in ident.Container, paths []merkle.Path) ([][]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	request := &blobpb.CompareRequest{Container: uint64(in)}
	for _, path := range paths {
		request.Paths = append(request.Paths, path)
	}
	reply, err := p.client.Compare(ctx, request)
	if err != nil {
		return nil, fmt.Errorf("comparing blobs with node %d: %w", p.id, err)
	}
	return reply.GetBranches(), nil
}

func (v server) Compare(_ context.Context, request *blobpb.CompareRequest) (*blobpb.Branches, error) {
	if n := len(request.GetPaths()); n > merkle.MaxPaths {
		return nil, status.Errorf(codes.InvalidArgument, "%d paths, over the limit of %d", n, merkle.MaxPaths)
	}
	v.s.attaching.Lock()
	c := v.s.containers[ident.Container(request.GetContainer())]
	v.s.attaching.Unlock()
	if c == nil {
		return nil, status.Errorf(codes.NotFound, "container %d is not here", request.GetContainer())
	}
	reply := new(blobpb.Branches)
	for _, path := range request.GetPaths() {
		branch, err := c.tally.set.Branch(path)
		if errors.Is(err, codec.ErrMalformed) {
			return nil, status.Error(codes.InvalidArgument, err.Error())
		} else if err != nil {
			return nil, storeStatus(err)
		}
		reply.Branches = append(reply.Branches, branch)
	}
	return reply, nil
}
