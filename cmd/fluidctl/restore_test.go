package main

import (
	"testing"
	"time"
)

func TestMomentsAreRead(t *testing.T) {
	now := time.Date(2026, 3, 14, 12, 0, 0, 5, time.FixedZone("", 3600))
	for text, want := range map[string]string{
		"90m":                    "10:30:00.000000005",
		"2026-03-14 09:15:00":    "09:15:00.999999999",
		"2026-03-14 12:00":       "12:00:00.000000005",
		"2026-03-14T08:15:00.5Z": "09:15:00.5",
		"-1h":                    "",
		"0001-01-01":             "",
		"noon":                   "",
	} {
		var got string
		if at, err := parseMoment(text, now); err == nil {
			got = at.In(now.Location()).Format("15:04:05.999999999")
		}
		if got != want {
			t.Errorf("%q is %q, want %q", text, got, want)
		}
	}
}
