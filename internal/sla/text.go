package sla

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

var names = map[Consistency]string{
	Strong: "strong", Causal: "causal", ReadMyWrites: "read-my-writes", Monotonic: "monotonic", Eventual: "eventual",
}

// Parse reads an SLA such as "strong<150ms=1,bounded(30s)<1s=0.7,eventual=0.5".
// Without a latency any will do, and without a utility it is 1.
func Parse(text string) (SLA, error) {
	var s SLA
	for part := range strings.SplitSeq(text, ",") {
		sub, err := parseSub(part)
		if err != nil {
			return nil, fmt.Errorf("cannot read %q in the SLA: %w", strings.TrimSpace(part), err)
		}
		s = append(s, sub)
	}
	if err := s.Check(); err != nil {
		return nil, err
	}
	return s, nil
}

func parseSub(text string) (sub Sub, err error) {
	sub.Utility = 1
	text, utility, found := strings.Cut(text, "=")
	if found {
		if sub.Utility, err = strconv.ParseFloat(strings.TrimSpace(utility), 64); err != nil {
			return sub, errors.New("the utility is a number, as in strong<150ms=0.5")
		}
	}
	text, latency, found := strings.Cut(text, "<")
	if found {
		if sub.Latency, err = time.ParseDuration(strings.TrimSpace(latency)); err != nil || sub.Latency <= 0 {
			return sub, errors.New("the latency is a time above zero with its unit, as in strong<150ms=0.5")
		}
	}
	sub.Consistency, err = parseConsistency(strings.TrimSpace(text))
	return sub, err
}

func parseConsistency(text string) (Consistency, error) {
	for c, name := range names {
		if text == name {
			return c, nil
		}
	}
	rest, found := strings.CutPrefix(text, "bounded")
	if !found {
		return 0, errors.New("the consistency is strong, causal, bounded(TIME), read-my-writes, monotonic or eventual")
	}
	rest, opened := strings.CutPrefix(rest, "(")
	rest, closed := strings.CutSuffix(rest, ")")
	staleness, err := time.ParseDuration(rest)
	if !opened || !closed || err != nil || staleness <= 0 {
		return 0, errors.New("bounded takes a time above zero with its unit, as in bounded(30s)")
	}
	return Bounded(staleness), nil
}

func (c Consistency) String() string {
	if name, ok := names[c]; ok {
		return name
	}
	return fmt.Sprintf("bounded(%v)", time.Duration(c))
}

func (s Sub) String() string {
	if s.Latency == 0 {
		return fmt.Sprintf("%v=%v", s.Consistency, s.Utility)
	}
	return fmt.Sprintf("%v<%v=%v", s.Consistency, s.Latency, s.Utility)
}

// String writes the SLA as Parse reads it.
func (s SLA) String() string {
	parts := make([]string, len(s))
	for rank, sub := range s {
		parts[rank] = sub.String()
	}
	return strings.Join(parts, ",")
}
