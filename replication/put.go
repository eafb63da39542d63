package replication

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/erasure"
	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	// maxUnaskedBytes is the size up to which a round trip saved is worth the
	// risk of sending a blob that its holder has.
	maxUnaskedBytes = 128 << 10
	// Under a layout a write waits for its farthest site, so new blobs of any size go
	// unasked until so much is on its way that an offer's round trip is hidden.
	maxUnaskedBacklogBytes = 8 << 20
	// A writer may run so far ahead of a majority, and under a limit so long:
	// whoever recalls its lease waits for all of that.
	maxBacklogBytes   = 64 << 20
	maxBacklogSeconds = 2
)

// Put stores a blob on this node, where it stays at least until it is secured.
// A large one starts towards its holders at once, and Put then waits while too
// much is short of a majority, so that closing a long file has little to do.
// Under a limit that goes for small ones too. An eventual node never waits: a
// holder that lags gets no head start instead.
func (c *Container) Put(ctx context.Context, data []byte) (chunk.Hash, error) {
	s, members := c.s, c.members()
	why, err := c.writerReason(members, true)
	if err != nil {
		return chunk.Hash{}, err
	}
	if !members.Layout.IsZero() {
		return c.putSpread(ctx, data, members.Layout)
	}
	holders := slices.DeleteFunc(s.remote(members.Holders), func(p *peer) bool { return !p.up() })
	fresh := false
	if len(holders) > 0 && len(data) <= maxUnaskedBytes {
		found, err := s.has(chunk.Sum(data))
		fresh = !found && err == nil
	}
	blob, err := s.store.Put(data, why)
	if err == nil && why == blobstore.Unsent {
		_, err = c.protect(blob, why, true)
	}
	if err != nil || len(holders) == 0 {
		return blob, err
	}
	early := len(data) >= chunk.MinBytes ||
		slices.ContainsFunc(holders, func(p *peer) bool { return p.bytesPerSecond() < unlimited })
	for _, p := range holders {
		if fresh {
			p.sender.noteFresh(blob, int64(len(data)))
		}
		if early && (!s.config.Eventual || p.abreast()) {
			// This is only a head start: Secure sees to whatever it misses.
			_, _ = p.sender.push([]part{{blob: blob}}, int64(len(data)))
		}
	}
	if early && !s.config.Eventual {
		err = s.throttle(ctx, members.Voters, func() bool { return s.majorityLags(members) })
	}
	return blob, err
}

// putSpread is Put under a layout. Every node that owes a part gets its head start,
// and has to keep up, since Secure will wait for them all.
func (c *Container) putSpread(ctx context.Context, data []byte, layout Layout) (chunk.Hash, error) {
	s, blob, size := c.s, chunk.Sum(data), int64(len(data))
	known, err := s.hasAnyForm(blob)
	if err == nil {
		err = s.store.PutForm(blob, data, erasure.Form{}, blobstore.Unsent)
	}
	if err == nil {
		_, err = c.protect(blob, blobstore.Unsent, true)
	}
	plan, possible := layout.among(s.responsive)
	if err != nil || !possible {
		return blob, err
	}
	var started []ident.Node
	var own erasure.Form
	for _, debt := range plan.members().Debts(blob, size) {
		if debt.Node == s.config.Self {
			own = debt.Form
			continue
		}
		p, theirs, bytes := s.peer(debt.Node), part{blob, debt.Form}, debt.Form.Bytes(size)
		limited := p.bytesPerSecond() < unlimited
		if !known && (bytes <= maxUnaskedBytes || !limited && p.sender.backlogBytes() < maxUnaskedBacklogBytes) {
			p.sender.noteFresh(theirs.name(), bytes)
		}
		if (size >= minCodedBytes || limited) && (!s.config.Eventual || p.abreast()) {
			_, _ = p.sender.push([]part{theirs}, bytes)
			started = append(started, p.id)
		}
	}
	if !own.IsWhole() {
		_ = s.store.PutForm(blob, data, own, blobstore.Held) // a head start too
	}
	if s.config.Eventual {
		return blob, nil
	}
	return blob, s.throttle(ctx, started, func() bool {
		return !every(started, func(n ident.Node) bool { return s.peer(n).abreast() || !s.responsive(n) })
	})
}

// throttle waits for some nodes to catch up. It is not for Put to report that
// they never do, so after Timeout without progress the write goes on.
func (s *Service) throttle(ctx context.Context, nodes []ident.Node, lag func() bool) error {
	for start := time.Now(); time.Since(start) < s.config.Timeout; {
		drained := s.drained.Next()
		if !lag() {
			break
		}
		if s.inching(nodes, nil) {
			start = time.Now()
		}
		select {
		case <-drained:
		case <-time.After(pollInterval):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// majorityLags reports whether a majority is up, but none is keeping up.
func (s *Service) majorityLags(members Members) bool {
	voters := s.remote(members.Voters)
	up := len(members.Voters) - len(voters) // this node, if it votes
	abreast := up
	for _, p := range voters {
		if p.up() {
			up++
			if p.abreast() {
				abreast++
			}
		}
	}
	return up >= members.majority() && abreast < members.majority()
}

func (p *peer) abreast() bool {
	return p.sender.backlogBytes() <= min(maxBacklogBytes, maxBacklogSeconds*p.bytesPerSecond())
}

// Reclaim protects, as Put did before a restart, the blobs that r needs and
// old does not, and reports whether they are all here. It uses no network.
func (c *Container) Reclaim(ctx context.Context, r, old chunk.Recipe) (complete bool, err error) {
	// Put has recorded the writer if it had to, and a full disk must not stop a start.
	why, err := c.writerReason(c.members(), false)
	if err != nil {
		return false, err
	}
	return c.s.markLocal(ctx, Need{r, old}, func(blob chunk.Hash) (bool, error) { return c.protect(blob, why, false) })
}

// markLocal calls mark for each blob of a need that can be named without the network,
// and reports whether all were found.
func (s *Service) markLocal(ctx context.Context, need Need, mark func(chunk.Hash) (found bool, err error)) (complete bool, err error) {
	complete = true
	unread := func(err error) error {
		if complete = false; absent(err) {
			return nil
		}
		return err
	}
	err = need.Recipe.Salvage(ctx, localGetter{s.store}, need.Old, unread, func(blob chunk.Hash, _ int64) error {
		found, err := mark(blob)
		complete = complete && found
		return err
	})
	return complete && err == nil, err
}

// absent reports whether an error of the store says that it has no good copy.
func absent(err error) bool {
	return errors.Is(err, blobstore.ErrNotFound) || errors.Is(err, blobstore.ErrCorrupt)
}

func (s *Service) has(blob chunk.Hash) (bool, error) {
	_, found, err := s.store.Stat(blob)
	return found, err
}
