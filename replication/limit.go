package replication

import (
	"context"
	"math"

	"golang.org/x/time/rate"

	"github.com/fluidfs/fluidfs/internal/meter"
)

// limit is a bound on bytes per second, which all that it applies to share.
type limit struct {
	limiter *rate.Limiter
	meter   *meter.Meter
	flow    meter.Flow
}

func newLimit(bytesPerSecond int64) limit {
	l := limit{limiter: rate.NewLimiter(rate.Inf, 2*maxMessageBytes)}
	l.set(bytesPerSecond)
	return l
}

// metered returns the same limit, counting what passes it.
func (l limit) metered(m *meter.Meter, flow meter.Flow) limit { return limit{l.limiter, m, flow} }

// set takes zero for no limit.
func (l limit) set(bytesPerSecond int64) {
	want := rate.Inf
	if bytesPerSecond > 0 {
		want = rate.Limit(bytesPerSecond)
	}
	if want != l.limiter.Limit() {
		l.limiter.SetLimit(want)
	}
}

// setting returns what set was last given.
func (l limit) setting() int64 {
	if bytesPerSecond := l.bytesPerSecond(); bytesPerSecond < unlimited {
		return bytesPerSecond
	}
	return 0
}

// bytesPerSecond returns unlimited if there is no limit.
func (l limit) bytesPerSecond() int64 { return int64(min(l.limiter.Limit(), unlimited)) }

// unlimited is above any real rate, and small enough to do sums with.
const unlimited = math.MaxInt64 >> 11

// wait returns when so many bytes have had their share of time.
func (l limit) wait(ctx context.Context, bytes int) error {
	for step := l.limiter.Burst(); bytes > 0; bytes -= step {
		if err := l.limiter.WaitN(ctx, min(bytes, step)); err != nil {
			return err
		}
		l.meter.Count(l.flow, min(bytes, step))
	}
	return nil
}
