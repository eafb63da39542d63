package replication

import (
	"context"
	"errors"
	"math"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// An uncommitted op claims its new blobs, at its origin and at each node that carries
// it. The claims keep them from eviction, and are the list by which the next node
// fetches them: old content that the origin never had is not on it. They end by
// themselves when the replica has the op.

func claimOf(in ident.Container, op meta.OpID) blobstore.Claim {
	return blobstore.Claim{Owner: blobstore.Owner{Container: in, Origin: op.Origin}, Seq: op.Seq}
}

// Claim keeps those blobs of an op's need that are here until the op commits, and
// reports whether all are. It uses no network, and is durable after Sync.
func (c *Container) Claim(ctx context.Context, op meta.OpID, need Need) (complete bool, err error) {
	defer c.pinned.woken.Raise() // the op may have committed already
	return c.s.markLocal(ctx, need, func(blob chunk.Hash) (bool, error) {
		found, err := c.s.store.Claim(claimOf(c.id, op), blob)
		if err == nil {
			c.s.unsent.handOver(blob, c.id)
		}
		return found, err
	})
}

func (s *Service) releaseClaims(id ident.Container) (err error) {
	defer s.trimSoon()
	all := func(blobstore.Claim, chunk.Hash) (bool, error) { return true, nil }
	for owner := range s.store.Owners() {
		if owner.Container == id {
			err = errors.Join(err, s.store.Release(blobstore.Claim{Owner: owner, Seq: math.MaxUint64}, all))
		}
	}
	return err
}

// noteCommitted sees which claims' ops the replica has, and returns a function that
// ends them. The pins' follower passes those ops in between, so that content under a
// pin is never without a reason to stay.
func (c *Container) noteCommitted() (release func()) {
	committed := map[blobstore.Owner]meta.Origin{}
	var failure error
	for owner := range c.s.store.Owners() {
		if owner.Container == c.id {
			failure = errors.Join(failure, c.replica.Read(func(t meta.Tree) error {
				origin, err := t.Origin(owner.Origin)
				if err == nil {
					committed[owner] = origin
				}
				return err
			}))
		}
	}
	return func() {
		for owner, origin := range committed {
			failure = errors.Join(failure, c.releaseCommitted(owner, origin))
		}
		if failure != nil && c.life.Err() == nil {
			c.s.config.Log.Warn("cannot release blobs that are now safe elsewhere", "container", c.id, "cause", failure)
		}
	}
}

func (c *Container) releaseCommitted(owner blobstore.Owner, origin meta.Origin) error {
	own := owner.Origin == c.s.config.Self
	holder, secured := c.members().keepsAll(c.s.config.Self), own && !c.metLoss.Load()
	err := c.s.store.Release(blobstore.Claim{Owner: owner, Seq: origin.Seq}, func(claim blobstore.Claim, blob chunk.Hash) (_ bool, err error) {
		if origin.Awaits(claim.Seq) {
			return false, nil // the log went on without it after a failover, and this may be the only copy
		}
		c.s.trimSoon() // which waits for the store to finish
		if holder {    // its follower may not have got here yet, and would have to fetch the blob back
			_, err = c.s.store.Mark(blob, blobstore.Held)
		}
		if err == nil && secured {
			err = c.s.unmarkUnauthored(blob)
		}
		return true, errors.Join(err, c.life.Err())
	})
	if _, waiting := c.s.store.Owners()[owner]; own && !secured && !waiting {
		c.metLoss.Store(false)
	}
	return err
}

// carriedBytes returns the size of what is claimed for other nodes.
func (s *Service) carriedBytes() (sum int64) {
	for owner, bytes := range s.store.Owners() {
		if owner.Origin != s.config.Self {
			sum += bytes
		}
	}
	return sum
}
