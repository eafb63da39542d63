package meta

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

// DefaultRetention keeps some seventy states of a file, however often it is written.
const DefaultRetention = "all:10m,10m:2h,1h:1d,1d:30d,deleted:30d:1GiB"

const (
	day     = 24 * time.Hour
	forever = time.Duration(math.MaxInt64)
	// maxSpan leaves room to add spans to each other.
	maxSpan = 36500 * day
	// maxStates bounds a container's calendar.
	maxStates = 1000
	// maxDeletedBytes leaves room to add sizes to each other.
	maxDeletedBytes = 1 << 60
)

// Retention says how much of a container's past is kept. The zero value keeps none.
type Retention struct {
	all     time.Duration // every version, after it was replaced or deleted
	tiers   []tier
	deleted time.Duration // the last content of a name, after it was deleted
	// deletedBytes, unless it is zero, limits those that no other rule keeps.
	deletedBytes int64
}

// tier keeps one state of the container from each period, for a span.
type tier struct{ period, span time.Duration }

// KeepFor returns the retention that keeps all for a time, and nothing for longer.
func KeepFor(span time.Duration) Retention { return Retention{all: max(span, 0)} }

// ParseRetention reads rules such as DefaultRetention, for which "" and "default" stand.
// A span alone is short for all:SPAN.
func ParseRetention(text string) (r Retention, _ error) {
	if text == "" || text == "default" {
		text = DefaultRetention
	}
	given := map[string]bool{}
	for rule := range strings.SplitSeq(text, ",") {
		what, err := r.add(strings.TrimSpace(rule))
		if err == nil && given[what] {
			err = fmt.Errorf("there is another rule for %s", what)
		}
		if given[what] = true; err != nil {
			return Retention{}, fmt.Errorf("retention rule %q: %w; write rules as in %s", rule, err, DefaultRetention)
		}
	}
	slices.SortFunc(r.tiers, func(a, b tier) int { return cmp.Compare(a.period, b.period) })
	return r, nil
}

func (r *Retention) add(rule string) (what string, err error) {
	what, span, found := strings.Cut(rule, ":")
	if !found {
		what, span = "all", rule
	}
	if head, size, limited := strings.Cut(span, ":"); limited && what == "deleted" {
		if r.deletedBytes, err = parseSize(size); err != nil {
			return what, err
		}
		span = head
	}
	var t tier
	switch t.span, err = parseSpan(span); {
	case err != nil:
		return what, err
	case what == "all":
		r.all = t.span
		return what, nil
	case what == "deleted":
		r.deleted = t.span
		return what, nil
	}
	if t.period, err = parseSpan(what); err != nil {
		return what, err
	} else if t.period < time.Minute || t.period > t.span || t.span == forever {
		return what, errors.New("a period is at least 1m, and is kept for at least as long, but not forever")
	}
	r.tiers = append(r.tiers, t)
	var states int64
	for _, t := range r.tiers {
		states += int64(t.span / t.period)
	}
	if states > maxStates {
		err = fmt.Errorf("that makes %d states to keep, and the most is %d", states, maxStates)
	}
	return formatSpan(t.period), err
}

type unit struct {
	letter string
	length time.Duration
}

var units = [...]unit{{"d", day}, {"h", time.Hour}, {"m", time.Minute}, {"s", time.Second}}

func parseSpan(text string) (time.Duration, error) {
	switch text {
	case "forever":
		return forever, nil
	case "0":
		return 0, nil
	}
	for _, u := range units {
		digits, found := strings.CutSuffix(text, u.letter)
		if count, err := strconv.ParseUint(digits, 10, 64); found && err == nil && count <= uint64(maxSpan/u.length) {
			return time.Duration(count) * u.length, nil
		}
	}
	return 0, fmt.Errorf("%q is not a whole number of s, m, h or d, up to %s", text, formatSpan(maxSpan))
}

func formatSpan(span time.Duration) string {
	if span == forever {
		return "forever"
	}
	for _, u := range units {
		if span != 0 && span%u.length == 0 {
			return fmt.Sprint(int64(span/u.length), u.letter)
		}
	}
	return span.String()
}

// sizeUnits are each 1024 times the last.
var sizeUnits = [...]string{"MiB", "GiB", "TiB"}

func parseSize(text string) (int64, error) {
	for i, name := range sizeUnits {
		digits, found := strings.CutSuffix(text, name)
		shift := 20 + 10*i
		if count, err := strconv.ParseUint(digits, 10, 64); found && err == nil && 0 < count && count <= maxDeletedBytes>>shift {
			return int64(count) << shift, nil
		}
	}
	return 0, fmt.Errorf("%q is not a whole number of MiB, GiB or TiB, from 1MiB", text)
}

func formatSize(bytes int64) string {
	count, i := bytes>>20, 0
	for ; count%1024 == 0 && i+1 < len(sizeUnits); i++ {
		count /= 1024
	}
	return fmt.Sprint(count, sizeUnits[i])
}

// String returns the rules in their shortest form and usual order.
func (r Retention) String() string {
	rules := []string{"all:" + formatSpan(r.all)}
	for _, t := range r.tiers {
		rules = append(rules, formatSpan(t.period)+":"+formatSpan(t.span))
	}
	if r.deleted > 0 && r.deletedBytes > 0 {
		rules = append(rules, "deleted:"+formatSpan(r.deleted)+":"+formatSize(r.deletedBytes))
	} else if r.deleted > 0 {
		rules = append(rules, "deleted:"+formatSpan(r.deleted))
	}
	return strings.Join(rules, ",")
}

// longest returns for how long anything is kept.
func (r Retention) longest() time.Duration {
	longest := max(r.all, r.deleted)
	for _, t := range r.tiers {
		longest = max(longest, t.span)
	}
	return longest
}
