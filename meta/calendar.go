package meta

import (
	"cmp"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
)

// A container tells ages by a calendar of its own, which advances only by time that some
// node has seen pass on its uptime clock. So no wall clock can age anything, and time for
// which the cluster is switched off does not count.

const (
	// minHistorySpan is how long the history is kept at least, so that watches can follow it.
	minHistorySpan = time.Hour
	// maxHistoryIndexes is how much of the log it covers at most, beyond that span.
	maxHistoryIndexes = 1 << 21
	// datesPerSpan is how finely the calendar tells the end of a span.
	datesPerSpan = 16
	maxDates     = 4 * maxStates
)

// date is a point in a container's log, and its time.
type date struct {
	index    uint64
	time     time.Duration // since the first date
	lastPage Stamp         // of the history
}

func (d *date) code(c *codec.Codec) {
	codec.Uint(c, &d.index)
	c.Int((*int64)(&d.time))
	d.lastPage.code(c)
}

// calendar is some dates, in order.
type calendar []date

func (k *calendar) code(c *codec.Codec) { codec.Slice(c, (*[]date)(k), (*date).code) }

func (t Tree) calendar() (k calendar, err error) {
	err = t.readOptional(calendars.key(), k.code)
	return k, err
}

func (k calendar) last() date {
	if len(k) == 0 {
		return date{}
	}
	return k[len(k)-1]
}

func (k calendar) find(index uint64) int {
	return slices.IndexFunc(k, func(d date) bool { return d.index == index })
}

// aged returns the index of the last date that is at least so old, or zero.
func (k calendar) aged(age, now time.Duration) uint64 {
	for _, d := range slices.Backward(k) {
		if now-d.time >= age {
			return d.index
		}
	}
	return 0
}

// shows reports whether a date has the state that a tier keeps for a period. That is its
// last: a container that changes is dated soon after, so it was like that until the next.
func (k calendar) shows(i int, now time.Duration, tiers []tier) bool {
	return i == len(k)-1 && len(tiers) > 0 || slices.ContainsFunc(tiers, func(t tier) bool {
		return k[i+1].time/t.period > k[i].time/t.period && now-k[i+1].time <= t.span
	})
}

// spare returns the indexes of the dates that a retention can do without.
func (k calendar) spare(r Retention, now time.Duration) (indexes []uint64) {
	tiers, oldest := slices.Clone(r.tiers), []uint64(nil)
	for _, span := range [...]time.Duration{r.all, r.deleted, r.longest(), minHistorySpan, day} {
		if 0 < span && span < forever {
			tiers, oldest = append(tiers, tier{max(span/datesPerSpan, 1), span}), append(oldest, k.aged(span, now))
		}
	}
	for i, d := range k {
		if !k.shows(i, now, tiers) && !slices.Contains(oldest, d.index) {
			indexes = append(indexes, d.index)
		}
	}
	return indexes
}

// Witness is what one node has seen of a container's log, by its uptime clock.
type Witness interface {
	// Since returns a time that has passed since the node applied an index.
	Since(index uint64) time.Duration
	// Aged returns an index that it applied at least so long ago, or zero.
	Aged(time.Duration) uint64
}

// Dated says when a container was last dated.
type Dated struct {
	Index   uint64
	Changed bool // something has happened since
	Ageing  bool // something is waiting for its time to pass
}

// Dated says whether there is reason for a Tick.
func (t Tree) Dated() (Dated, error) {
	k, calendarErr := t.calendar()
	h, headErr := t.head()
	r, err := t.Register()
	d := Dated{Index: k.last().index, Changed: h.lastPage != k.last().lastPage, Ageing: h.lastPage != r.cut.lastPage}
	for _, graves := range [...]table{versionGraves, inodeGraves} {
		if err == nil && !d.Ageing {
			d.Ageing, err = t.has(graves.key())
		}
	}
	return d, cmp.Or(calendarErr, headErr, err)
}

// Tick returns the task that dates the container, and forgets the dates that its
// retention does not need.
func (t Tree) Tick(r Retention, w Witness) (Task, error) {
	k, err := t.calendar()
	n := &tick{after: k.last().index}
	if len(k) > 0 {
		n.elapsed = w.Since(n.after)
		n.spare = k.spare(r, k.last().time+n.elapsed)
	}
	return n, err
}

type tick struct {
	after   uint64 // the index of the last date
	elapsed time.Duration
	spare   []uint64
}

func (*tick) kind() taskKind { return taskTick }

func (n *tick) code(c *codec.Codec) {
	codec.Uint(c, &n.after)
	c.Int((*int64)(&n.elapsed))
	codec.Slice(c, &n.spare, func(index *uint64, c *codec.Codec) { codec.Uint(c, index) })
	c.Require(0 <= n.elapsed && n.elapsed <= maxSpan && len(n.spare) <= maxDates)
}

func (n *tick) perform(t *txn, _ *Register) error {
	k, calendarErr := t.calendar()
	h, err := t.head()
	last := k.last()
	if err := cmp.Or(calendarErr, err); err != nil || last.index != n.after {
		return err // or that time has been counted
	}
	k = slices.DeleteFunc(k, func(d date) bool { return slices.Contains(n.spare, d.index) })
	k = append(k[max(len(k)+1-maxDates, 0):], date{t.index, min(last.time+n.elapsed, maxSpan), h.lastPage})
	t.put(calendars.key(), k.code)
	return nil
}
