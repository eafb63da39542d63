package ledger

import (
	"context"
	"time"

	"github.com/fluidfs/fluidfs/internal/wait"
)

const (
	repairEvery = time.Hour
	// After a repair that failed, as one does while a bucket is away, the pause starts here.
	minRepairRetry = 30 * time.Second
)

// Repair takes in a bucket that is new or was emptied, and copies to each bucket what it
// lacks of the log. The ledger does so by itself when it starts, and then every hour.
func (l *Ledger) Repair(ctx context.Context) error {
	if err := l.Barrier(ctx); err != nil {
		return err
	}
	l.mu.Lock()
	at := l.head.at
	l.mu.Unlock()
	err := l.cfg.Log.Repair(ctx, at)
	l.mu.Lock()
	defer l.mu.Unlock()
	if ctx.Err() == nil {
		l.repairErr = err
	}
	return err
}

func (l *Ledger) keepRepaired(ctx context.Context) {
	for retry := minRepairRetry; ctx.Err() == nil; {
		if err := l.Repair(ctx); err == nil {
			retry = minRepairRetry
			_ = wait.For(ctx, repairEvery)
		} else {
			_ = wait.For(ctx, retry)
			retry = min(2*retry, repairEvery/4)
		}
	}
}
