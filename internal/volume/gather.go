package volume

import (
	"context"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/wait"
)

const (
	// maxGathering is the longest that requests wait for others to share their batch.
	maxGathering = 20 * time.Millisecond
	// returnTime is allowed for each caller to be answered and to call again.
	returnTime = 750 * time.Microsecond
	// Fewer requests than this do not wait for those of other nodes.
	minCrowd = 4
)

// gathering decides when requests are synced and sent. A batch costs every node some
// syncs and messages however small it is, so they wait while another is on its way.
// Callers that it answers tend to come straight back, so then they wait for those too,
// for as long as it took or as they need. A caller that is alone never waits.
//
// The outbox's lock guards it.
type gathering struct {
	over   wait.Bell // there may be no more reason to wait
	sentAt time.Time // when the last sync began

	crowd int       // how many ops the outbox had when some last committed
	until time.Time // when it gives up on seeing so many again
}

// committed takes note that some ops of a crowd are leaving.
func (g *gathering) committed(answered, crowd int) {
	now := time.Now()
	g.crowd, g.until = crowd, now.Add(max(now.Sub(g.sentAt), time.Duration(answered)*returnTime))
	g.over.Ring()
}

// joined takes note of an op that makes so many in the outbox.
func (g *gathering) joined(t *ticket, count int) {
	if !t.op.IsRequest() || count == g.crowd {
		g.over.Ring()
	}
}

// gather returns when the ops that are not synced have no more reason to wait.
func (o *outbox) gather(ctx context.Context) error {
	for limit := time.Now().Add(maxGathering); ; {
		delay := min(o.patience(), time.Until(limit))
		if delay <= 0 {
			return nil
		}
		if err := wait.ForOr(ctx, delay, o.gathering.over); err != nil {
			return err
		}
	}
}

func (o *outbox) patience() time.Duration {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch sent := o.after(o.synced); {
	case sent == len(o.tickets), !onlyRequests(o.tickets[sent:]):
		return 0
	case sent > 0:
		return maxGathering
	case len(o.tickets) < o.gathering.crowd:
		return time.Until(o.gathering.until)
	}
	return 0
}

// isCrowd reports whether a batch has so many callers that their rate counts for more than
// the wait of each.
func isCrowd(batch []*ticket) bool { return len(batch) >= minCrowd && onlyRequests(batch) }

func onlyRequests(tickets []*ticket) bool {
	return !slices.ContainsFunc(tickets, func(t *ticket) bool { return !t.op.IsRequest() })
}
