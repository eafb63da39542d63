package volume

import (
	"context"
	"errors"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

const (
	maxCommandBytes = 256 << 10
	// resendDelay is how long proposals may go unanswered under one leader.
	resendDelay = 2 * time.Second
)

// ship proposes the outbox's synced ops in order, without waiting for one
// command before it sends the next. The log applies only an origin's next op,
// so the cure for any loss is to send again from the first unapplied one.
func (v *Volume) ship(ctx context.Context) error {
	resend := time.NewTicker(resendDelay)
	defer resend.Stop()
	leaderChanged := v.log.LeaderChanged()
	var sent, overdue uint64
	for {
		batch, settled := v.outbox.batch(sent, maxCommandBytes)
		if len(batch) > 0 {
			if err := v.propose(ctx, batch, settled); err == nil {
				sent = batch[len(batch)-1].op.Seq
			} else if ctx.Err() != nil {
				return ctx.Err()
			} else {
				v.cfg.Log.Warn("changes cannot commit until their content is stored", "err", err)
				v.outbox.stalled(err)
				_ = pause(ctx, retryDelay, nil) // the select below sees ctx end
			}
			v.outbox.ready.ring()
		}
		select {
		case <-v.outbox.ready:
		case <-leaderChanged:
			leaderChanged, sent = v.log.LeaderChanged(), 0
		case <-v.outbox.unblocked:
			sent = 0
		case <-resend.C:
			// overdue was the first unapplied op a whole tick ago.
			if _, settled = v.outbox.batch(sent, 0); settled >= sent {
				overdue = 0
			} else if overdue != settled+1 {
				overdue = settled + 1
			} else {
				sent, overdue = 0, 0
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// propose makes a batch's blobs durable on a majority, and then proposes it.
func (v *Volume) propose(ctx context.Context, batch []*ticket, settled uint64) error {
	cmd := meta.Command{Origin: v.cfg.Self, Seen: settled, Ops: make([]meta.Op, len(batch))}
	for i, t := range batch {
		cmd.Ops[i] = t.op
	}
	var err error
	cmd.Holders, err = v.secure(ctx, batch)
	if errors.Is(err, replication.ErrLost) {
		// Some op can never commit. Find it, so that it holds up no others.
		if half := len(batch) / 2; half > 0 {
			if err := v.propose(ctx, batch[:half], settled); err != nil {
				return err
			}
			return v.propose(ctx, batch[half:], settled)
		}
		cmd.Ops[0].Change, err = &meta.Abandon{}, nil
	}
	if err == nil {
		v.log.Propose(cmd.Encode())
	}
	return err
}

func (v *Volume) secure(ctx context.Context, batch []*ticket) ([]ident.Node, error) {
	var needs []replication.Need
	for _, t := range batch {
		if need, ok := t.need(); ok {
			needs = append(needs, need)
		}
	}
	if len(needs) == 0 {
		return nil, nil
	}
	return v.cfg.Blobs.Secure(ctx, needs, v.reach.progressed)
}
