package volume

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

const (
	maxCommandBytes = 256 << 10
	maxShipments    = 4
	// resendDelay is how long proposals may go unanswered under one leader.
	resendDelay = 2 * time.Second
)

// shipment is a batch of ops whose blobs are being made durable.
type shipment struct {
	through    uint64 // its last op
	generation uint64 // in which it was begun; a failover takes its holders away
	crowded    bool   // see isCrowd
	cancel     context.CancelFunc

	ready    chan struct{}
	commands [][]byte // once it is ready, these or err
	abandons bool
	err      error

	proposedAt time.Duration // on the uptime clock
}

// shipper takes batches from the outbox. Their blobs travel side by side, and
// their commands go in order.
type shipper struct {
	c         *Container
	queue     []*shipment
	proposed  []*shipment // and not seen to be applied
	preparing sync.WaitGroup
	overdue   uint64 // the first unapplied op, as of the last tick
	// doubted has the files of abandoned ops, until the outbox is next empty. What
	// later ops share with those was never made durable.
	doubted sync.Map // meta.Ino -> bool
}

// ship proposes the outbox's synced ops in order, without waiting for one
// command before it sends the next. The log applies only an origin's next op,
// so the cure for any loss is to send again from the first unapplied one.
func (c *Container) ship(ctx context.Context) error {
	s := shipper{c: c}
	defer s.preparing.Wait()
	resend := time.NewTicker(resendDelay)
	defer resend.Stop()
	leaderChanged := c.log.LeaderChanged()
	for {
		select {
		case <-s.load(ctx):
			s.propose(ctx)
		case <-c.outbox.ready:
		case <-leaderChanged:
			leaderChanged = c.log.LeaderChanged()
			s.repeat()
		case <-c.outbox.unblocked:
			s.rewind()
		case <-resend.C:
			was := s.overdue
			if s.overdue = s.unapplied(); s.overdue == was {
				s.rewind()
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// load starts as many shipments as it may. It returns the first one's ready, once
// its ops are synced.
func (s *shipper) load(ctx context.Context) <-chan struct{} {
	for len(s.queue) < maxShipments {
		batch, settled := s.c.outbox.batch(s.taken(), maxCommandBytes)
		if len(batch) == 0 {
			break
		}
		ctx, cancel := context.WithCancel(ctx)
		next := &shipment{through: batch[len(batch)-1].op.Seq, generation: s.c.view.generation.Load(), cancel: cancel, ready: make(chan struct{})}
		next.crowded, s.queue = isCrowd(batch), append(s.queue, next)
		s.preparing.Go(func() {
			defer close(next.ready)
			defer cancel()
			next.err = s.prepare(ctx, next, batch, settled)
		})
	}
	if len(s.queue) == 0 {
		if s.c.outbox.last() == nil {
			s.doubted.Clear()
		}
		return nil
	}
	if !s.c.outbox.mayLeave(s.queue[0].through) {
		return nil
	}
	return s.queue[0].ready
}

// taken returns the last op that is in a shipment, or zero.
func (s *shipper) taken() uint64 {
	for _, list := range [...][]*shipment{s.queue, s.proposed} {
		if len(list) > 0 {
			return list[len(list)-1].through
		}
	}
	return 0
}

// propose sends the first shipment, which is ready.
func (s *shipper) propose(ctx context.Context) {
	switch first := s.queue[0]; {
	case s.outdated(first):
		s.unload()
	case first.err == nil:
		propose := s.c.log.Propose
		if first.crowded {
			propose = s.c.log.ProposePatiently
		}
		for _, command := range first.commands {
			propose(command)
		}
		s.forgetApplied()
		first.proposedAt, s.proposed = s.c.cfg.Uptime(), append(s.proposed, first)
		s.queue = slices.Delete(s.queue, 0, 1)
		if first.abandons {
			s.unload()
		}
	case ctx.Err() == nil:
		s.c.cfg.Log.Warn("changes cannot commit until their content is stored", "container", s.c.id, "cause", first.err)
		s.c.outbox.stalled(first.err)
		s.unload()
		_ = wait.For(ctx, retryDelay) // ship sees ctx end
	}
}

// unapplied returns the first op that was proposed and has not been applied, or zero.
func (s *shipper) unapplied() uint64 {
	if settled := s.forgetApplied(); len(s.proposed) > 0 {
		return settled + 1
	}
	return 0
}

func (s *shipper) forgetApplied() (settled uint64) {
	_, settled = s.c.outbox.batch(0, 0)
	s.proposed = slices.DeleteFunc(s.proposed, func(sh *shipment) bool { return sh.through <= settled })
	return settled
}

func (s *shipper) outdated(sh *shipment) bool { return sh.generation != s.c.view.generation.Load() }

// repeat is rewind for a new leader. It spares recent shipments the round trip of
// being secured again.
func (s *shipper) repeat() {
	if s.forgetApplied(); len(s.proposed) == 0 || s.outdated(s.proposed[0]) || s.c.cfg.Uptime()-s.proposed[0].proposedAt >= resendDelay {
		s.rewind()
		return
	}
	for _, sh := range s.proposed {
		for _, command := range sh.commands {
			s.c.log.Propose(command)
		}
	}
}

// rewind starts again from the first unapplied op. If nothing that was proposed
// is outstanding, nothing can have been lost, and a long upload is left alone.
func (s *shipper) rewind() {
	if s.unapplied() != 0 {
		s.unload()
		s.overdue, s.proposed = 0, nil
	}
}

func (s *shipper) unload() {
	for _, dropped := range s.queue {
		dropped.cancel()
	}
	s.queue = nil
}

// prepare makes a batch's blobs durable on a majority, and adds its commands to a shipment.
func (s *shipper) prepare(ctx context.Context, to *shipment, batch []*ticket, settled uint64) error {
	return sift(batch, func(part []*ticket) error {
		cmd := s.command(part, settled)
		needs, collection, err := s.needsOf(part)
		if err == nil && len(needs) > 0 {
			var receipt replication.Receipt
			receipt, err = s.c.blobs.Secure(ctx, needs, s.c.reach.progressed)
			cmd.Holders, cmd.Collection = receipt.Holders, min(receipt.Collection, collection)
		}
		if errors.Is(err, replication.ErrLost) && len(part) == 1 {
			s.doubted.Store(fileOf(part[0].op.Change), true)
			cmd.Ops[0].Change, to.abandons, err = &meta.Abandon{}, true, nil
		}
		if err == nil {
			to.commands = append(to.commands, cmd.Encode())
		}
		return err
	})
}

// sift secures a batch or, if some content is lost, its halves in turn. An op that can
// never commit thus ends up by itself, and holds up no others.
func sift[T any](batch []T, secure func([]T) error) error {
	err, half := secure(batch), len(batch)/2
	if !errors.Is(err, replication.ErrLost) || half == 0 {
		return err
	}
	if err := sift(batch[:half], secure); err != nil {
		return err
	}
	return sift(batch[half:], secure)
}

func (s *shipper) command(batch []*ticket, settled uint64) meta.Command {
	cmd := meta.Command{Origin: s.c.cfg.Self, Seen: settled, Ops: make([]meta.Op, len(batch))}
	generation := s.c.view.generation.Load()
	for i, t := range batch {
		// Such an op may have had its answer from a log that has since been cut back.
		if cmd.Ops[i] = t.op; t.recovered && !t.op.Ahead && t.op.Precedes(generation) {
			cmd.Ops[i] = t.op.Orphaned()
		}
	}
	cmd.Ops = meta.Fold(cmd.Ops)
	cmd.Skips = s.c.outbox.followsHole(batch[0]) && !s.c.orphans.goFirst(s.c.cfg.Uptime())
	return cmd
}
