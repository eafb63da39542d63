package replication

import (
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

// Followers bring a node what the log calls for, and never look back. Reconciling finds,
// at a cost in proportion to that, what they have passed and the node is without. It is for
// holders that owe every blob whole. It only pulls, and within an era sets only grow (prune.go),
// so no blob crosses a link twice and the holders' sets meet at their union.

const (
	// One call stops comparing after so many round trips, or blobs found.
	maxCompareSteps = 16
	maxLacking      = 256

	// eraBits of a digest are the last of its set's era.
	eraBits = 16
	eraMask = 1<<eraBits - 1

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

// Digest sums up the blobs that this node holds for the container, as of a few seconds
// ago. It is zero if there are none, or they are not to be compared.
func (c *Container) Digest() uint64 {
	digest := c.tally.set.Digest()
	if digest == 0 || !c.members().keepsAll(c.s.config.Self) {
		return 0
	}
	return digest<<eraBits | c.tally.era.Load()&eraMask
}

// Reconcile fetches, from a holder with a certain Digest, blobs that it has and this one lacks.
// It may be called for any peer, and often. It does a bounded amount, and mostly nothing.
func (c *Container) Reconcile(ctx context.Context, peer ident.Node, theirs uint64) (fetchedBlobs int, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.life, cancel)()
	r := &c.reconciler
	if theirs == 0 || theirs == c.Digest() || !r.mu.TryLock() {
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
	if !members.keepsAll(c.s.config.Self) || !members.keepsAll(peer) || r.covered[peer] == theirs || time.Since(r.failed[peer]) < reconcilePause {
		return false
	}
	if fence := c.fence(); c.tally.era.Load() != fence || theirs&eraMask != fence&eraMask {
		return false
	}
	if c.repair.owedBytes.Load() > 0 { // a rebuild is bringing them, in a better order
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
