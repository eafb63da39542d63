package volume

import (
	"cmp"
	"context"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
)

// Nodes that share only a log may never run at the same time, and then none hears a roll
// call until it is over. So each logs its foothold unasked, but only if the last one holds
// something back: while nothing dies, that costs nothing.

const (
	// A node does so this long after the log has moved, which is soon enough for one that is
	// about to be suspended, and then rests.
	volunteerDelay = time.Minute
	volunteerRest  = 30 * time.Minute
	// leavePatience is how long a node that is stopping spends on it.
	leavePatience = 5 * time.Second
	// leaveTickGap is the least time that is worth a slot to count as it stops.
	leaveTickGap = time.Minute
)

func (v *Volume) volunteerFootholds(ctx context.Context) error {
	for v.cfg.Leaderless && wait.For(ctx, volunteerDelay) == nil {
		c := v.find(ident.Top)
		if c == nil || !c.inReach() {
			continue
		}
		changed := c.replica.Changed()
		switch logged, err := c.volunteer(ctx); {
		case err != nil:
			v.cfg.Log.Debug("cannot say yet what this node needs of the past", "container", c.id, "cause", err)
		case logged:
			_ = wait.For(ctx, volunteerRest)
		default:
			select {
			case <-changed:
			case <-ctx.Done():
			}
		}
	}
	return nil
}

// volunteer logs a foothold if that lets go of something.
func (c *Container) volunteer(ctx context.Context) (logged bool, err error) {
	err = c.footing.turn.do(ctx, func() error {
		state, _, release := c.holdState()
		r, registerErr := state.Register()
		was, footholdErr := state.Foothold(c.cfg.Self)
		died, err := state.DiedAfter(was.Forte.Index)
		release()
		if err = cmp.Or(registerErr, footholdErr, err); err != nil || !died {
			return err
		}
		f, err := c.foothold(ctx, r.Called, c.view.index.Load())
		if err != nil {
			return err
		}
		logged = true
		return c.logFoothold(ctx, f)
	})
	if logged {
		c.hearRollCall() // it may list open files, which then have to be let go in time
	}
	return logged, err
}

// takeLeave lets the other nodes collect what has died so far, and counts the time for which
// the past has aged in this run. If it fails, things are only kept for longer.
func (v *Volume) takeLeave(ctx context.Context) {
	c := v.find(ident.Top)
	if !v.cfg.Leaderless || c == nil || !wait.Closed(c.started) || !c.inReach() || c.pool.Status().Own > 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, leavePatience)
	defer cancel()
	_, err := c.volunteer(ctx)
	err = cmp.Or(err, c.expirer.turn.do(ctx, func() error {
		if c.expirer.retention == nil {
			return nil
		}
		return c.date(ctx, *c.expirer.retention, leaveTickGap)
	}))
	if err != nil {
		v.cfg.Log.Debug("could not say what this node needs of the past", "container", c.id, "cause", err)
	}
}
