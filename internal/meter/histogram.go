package meter

import (
	"math/bits"
	"time"
)

// buckets reach from a microsecond to over half a minute.
const buckets = 27

// Histogram counts calls by how long they took. A bucket has those that took longer
// than the Bound before it, and no longer than its own. The last has all the rest.
type Histogram [buckets]uint64

// Bound returns a bucket's, which is twice that of the one before.
func Bound(bucket int) time.Duration { return time.Microsecond << bucket }

func bucketOf(took time.Duration) int {
	return min(bits.Len64(uint64(max(took-1, 0)/time.Microsecond)), buckets-1)
}

// Count returns the number of calls.
func (h Histogram) Count() (calls uint64) {
	for _, n := range h {
		calls += n
	}
	return calls
}

// quantile takes the calls of a bucket to be spread evenly over it.
func (h Histogram) quantile(q float64) time.Duration {
	rank, from := q*float64(h.Count()), time.Duration(0)
	for b, n := range h {
		if n > 0 && rank <= float64(n) {
			return from + time.Duration(float64(Bound(b)-from)*rank/float64(n))
		}
		rank, from = rank-float64(n), Bound(b)
	}
	return 0
}
