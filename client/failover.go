package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/fluidfs/fluidfs/api"
)

const (
	shortestPause = 50 * time.Millisecond
	longestPause  = 2 * time.Second
)

// retryable reports whether another attempt, or another node, may do better.
func retryable(err error) bool {
	return passing(err) || ownFault(err)
}

// passing reports whether the same node may do better later.
func passing(err error) bool {
	switch statusOf(err).Code() {
	case codes.Unavailable, codes.DeadlineExceeded, codes.Canceled:
		return true
	}
	reason := refusalOf(err).GetReason()
	return reason == api.Reason_REASON_BUSY || reason == api.Reason_REASON_CHUNK_MISSING
}

// ownFault reports whether another node may do better, though waiting will not help: a
// node may be broken or full, or have a clock by which the token has expired.
func ownFault(err error) bool {
	code := statusOf(err).Code()
	return code == codes.Internal || code == codes.Unauthenticated || code == codes.ResourceExhausted && !passing(err)
}

// rounds paces a call that tries every node, and then every node again.
type rounds struct {
	cluster  *cluster
	patience time.Duration
	since    time.Time // when the call began, or last got further
	further  bool      // the attempt under way has got further
	pause    time.Duration
	last     error // of the latest attempt, with its node's address
	final    error // an ownFault that makes this round the last
	hopeful  bool  // some failure was no ownFault, so a write may even have taken effect
}

func (c *cluster) rounds() *rounds {
	return &rounds{cluster: c, patience: c.patience, since: time.Now()}
}

func (r *rounds) failed(n *node, err error) {
	r.hopeful = r.hopeful || !ownFault(err)
	switch {
	case statusOf(r.final).Code() == codes.Unauthenticated: // as a rule every node will say so
	case statusOf(err).Code() == codes.Unauthenticated, !r.hopeful:
		r.final = err
	default:
		r.final = nil
	}
	r.last = fmt.Errorf("%s: %s", n.addr, explain(err).Error())
}

// next returns the pause before the next round, or says why there is none.
func (r *rounds) next() (time.Duration, error) {
	if r.final != nil {
		return 0, r.final
	}
	if time.Since(r.since) >= r.patience {
		return 0, r.unavailable(fmt.Errorf("gave up after %v", r.patience))
	}
	r.pause = min(max(2*r.pause, shortestPause), longestPause)
	return r.pause/2 + rand.N(r.pause/2), nil
}

func (r *rounds) rest(ctx context.Context) error {
	pause, err := r.next()
	if err != nil {
		return err
	}
	select {
	case <-time.After(pause):
	case <-ctx.Done():
	case <-r.cluster.life.Done():
	}
	return r.interrupted(ctx)
}

// interrupted says why the call must end now, if it must.
func (r *rounds) interrupted(ctx context.Context) error {
	cause := ctx.Err()
	// A node can notice that a deadline has passed before the context does.
	if deadline, ok := ctx.Deadline(); ok && !time.Now().Before(deadline) {
		cause = cmp.Or(cause, context.DeadlineExceeded)
	}
	if r.cluster.life.Err() != nil {
		cause = fs.ErrClosed
	}
	if cause == nil {
		return nil
	}
	return r.unavailable(cause)
}

func (r *rounds) unavailable(cause error) error {
	if r.last == nil {
		return fmt.Errorf("%w: %w", ErrUnavailable, cause)
	}
	return fmt.Errorf("%w: %w; %w", ErrUnavailable, cause, r.last)
}

// advanced is called by an attempt that got further than any before it. Should
// it fail later, the call has its patience back, and begins with the same node.
func (r *rounds) advanced() { r.further = true }

// failover makes attempts, at one node after another from first on, until one
// succeeds or fails in a way that no other would mend.
func (r *rounds) failover(ctx context.Context, first int, attempt func(*node) error) error {
	nodes := r.cluster.nodes
	for {
		for turn := range nodes {
			i := (first + turn) % len(nodes)
			err := attempt(nodes[i])
			if !retryable(err) {
				return err
			}
			// Later calls avoid the node too, even if this one ends here, since
			// a short deadline may be all that a stuck node ever runs into.
			if !errors.Is(ctx.Err(), context.Canceled) {
				r.cluster.current.CompareAndSwap(int32(i), int32((i+1)%len(nodes)))
			}
			if err := r.interrupted(ctx); err != nil {
				return err
			}
			r.failed(nodes[i], err)
			if r.further {
				first, r.since, r.pause, r.further, r.final = i, time.Now(), 0, false, nil
				break
			}
		}
		if err := r.rest(ctx); err != nil {
			return err
		}
	}
}

// preferred returns the node to try first. It stays the same until it fails, so
// that a client's accepted writes keep their order and show in its reads.
func (c *cluster) preferred() int { return int(c.current.Load()) }
