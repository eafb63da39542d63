package node

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"math"
	"time"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	actionsPerPage     = 512
	followPollInterval = 100 * time.Millisecond

	// finalizePatience is how long a follower lets containers catch up with each
	// other by themselves, before it spends a commit in each that is behind.
	finalizePatience = time.Second
)

// bookmark is all that is known of a reader between two pages. The reader keeps it.
type bookmark struct {
	After   meta.Position // of the last action that was read
	Epoch   uint64        // the last that was read
	Through meta.Stamp    // where the history ends, for now
	AtEnd   bool
	Skip    int // events that come before the last few that were asked for
}

// History returns a page of the merged history of all containers and epochs.
// For a follower that has read all there is, it waits for more.
func (n *Node) History(ctx context.Context, q control.Query) (page control.Page, err error) {
	var b bookmark
	if q.Cursor == nil {
		b, page.Warning, err = n.openHistory(ctx, q)
	} else if err = json.Unmarshal(q.Cursor, &b); err == nil && b.AtEnd {
		page.Warning, err = n.awaitHistory(ctx, &b)
	}
	if err != nil {
		return page, err
	}
	if page.Events, err = n.readHistory(&b, string(q.Path)); err == nil && (q.Follow || !b.AtEnd) {
		page.Cursor, err = json.Marshal(b)
	}
	return page, err
}

func (n *Node) openHistory(ctx context.Context, q control.Query) (b bookmark, warning string, err error) {
	behind := n.home.glanceAtAll(ctx)
	horizon, err := n.finalize(ctx)
	b.Through = horizon.Final
	if cause := cmp.Or(behind, err); cause != nil && q.Follow {
		warning = heldUp(cause)
	} else if cause != nil {
		b.Through = horizon.Latest.Max(n.epochStamp())
		warning = fmt.Sprintf("the end of this history is provisional, and changes may be missing from it (%v).", cause)
	}
	if b.Through = n.withinEpoch(b.Through); q.Last < 0 {
		return b, warning, nil
	}

	var found int
	teller := n.newTeller(string(q.Path))
	b.After, err = n.forest.Last(q.Last, b.Through, func(a meta.Action) bool {
		_, matches := teller.tell(a)
		if matches {
			found++
		}
		return matches
	})
	b.Epoch = b.After.Stamp.Epoch
	for _, change := range n.home.epochs() {
		if b.Epoch < change.Epoch && change.Epoch <= b.Through.Epoch {
			found++
		}
	}
	b.Skip = max(0, found-q.Last)
	return b, warning, err
}

func heldUp(cause error) string {
	return fmt.Sprintf("later changes will be shown when every container is in reach, since their order is unknown until then (%v).", cause)
}

// finalize fixes the order of all that this node knows to have happened.
func (n *Node) finalize(ctx context.Context) (meta.Horizon, error) {
	ctx, cancel := context.WithTimeout(ctx, glanceTimeout)
	defer cancel()
	horizon, err := n.volume.Finalize(ctx, n.epochStamp())
	if ctx.Err() != nil && err != nil {
		err = fmt.Errorf("some container did not answer within %v: see fluidctl status", glanceTimeout)
	}
	return horizon, err
}

// epochStamp is the start of the last epoch whose reason this node knows.
func (n *Node) epochStamp() (s meta.Stamp) {
	if changes := n.home.epochs(); len(changes) > 0 {
		s.Epoch = changes[len(changes)-1].Epoch
	}
	return s
}

// withinEpoch holds back the actions of an epoch that this node has yet to hear of.
func (n *Node) withinEpoch(s meta.Stamp) meta.Stamp {
	if known := n.epochStamp().Epoch; s.Epoch > known {
		return meta.Stamp{Epoch: known, Count: math.MaxUint64}
	}
	return s
}

// awaitHistory returns when more of the history is final, or with a warning if
// that is held up. It commits nothing while nothing happens.
func (n *Node) awaitHistory(ctx context.Context, b *bookmark) (warning string, err error) {
	for quietAt := time.Now(); wait.For(ctx, followPollInterval) == nil; {
		horizon, err := n.forest.Horizon()
		if err != nil {
			return "", err
		}
		if final := n.withinEpoch(horizon.Final); final.Compare(b.Through) > 0 {
			b.Through = final
			return "", nil
		}
		switch news, err := n.forest.History(b.After, horizon.Latest, 1); {
		case err != nil:
			return "", err
		case len(news) == 0 && n.epochStamp().Epoch <= b.Epoch:
			quietAt = time.Now()
		case time.Since(quietAt) > finalizePatience:
			if _, err := n.finalize(ctx); err != nil {
				return heldUp(err), ctx.Err()
			}
		}
	}
	return "", ctx.Err()
}

// readHistory reads one page, and moves the bookmark past it.
func (n *Node) readHistory(b *bookmark, path string) (events []control.Event, err error) {
	actions, err := n.forest.History(b.After, b.Through, actionsPerPage)
	if err != nil {
		return nil, err
	}
	changes, teller := n.home.epochs(), n.newTeller(path)
	enter := func(epoch uint64) {
		for ; len(changes) > 0 && changes[0].Epoch <= epoch; changes = changes[1:] {
			if changes[0].Epoch > b.Epoch {
				events = append(events, epochEvent(changes[0]))
			}
		}
		b.Epoch = max(b.Epoch, epoch)
	}
	for _, a := range actions {
		enter(a.Position.Stamp.Epoch)
		if event, matches := teller.tell(a); matches {
			events = append(events, event)
		}
		b.After = a.Position
	}
	if b.AtEnd = len(actions) < actionsPerPage; b.AtEnd {
		enter(b.Through.Epoch)
	}
	skipped := min(b.Skip, len(events))
	b.Skip -= skipped
	return events[skipped:], nil
}

func epochEvent(c hc.Change) control.Event {
	return control.Event{Time: c.Time.UTC(), Epoch: c.Epoch, Action: control.EpochAction, Reason: c.Reason}
}
