package meta

import (
	"strings"
	"testing"
)

func TestRetentionsAreReadAndShown(t *testing.T) {
	for text, want := range map[string]string{
		"":                             DefaultRetention,
		"default":                      DefaultRetention,
		"0":                            "all:0s",
		"deleted:forever:2048MiB":      "all:0s,deleted:forever:2GiB",
		"forever":                      "all:forever",
		"48h":                          "all:2d",
		"deleted:7d, 1d:90d,60m:1440m": "all:0s,1h:1d,1d:90d,deleted:7d",
	} {
		r, err := ParseRetention(text)
		if err != nil || r.String() != want || must(ParseRetention(want)).String() != want {
			t.Errorf("%q became %q (%v), want %q", text, r, err, want)
		}
	}
	for text, want := range map[string]string{
		"deleted:1d:0GiB": "from 1MiB",
		"deleted:1d:1G":   "MiB, GiB or TiB",
		"all:1d:1GiB":     "not a whole number",
		"1w":              "not a whole number",
		"all:-1h":         "not a whole number",
		"all:1h,":         "not a whole number",
		"hourly:1d":       "not a whole number",
		"all:9999999999d": "up to 36500d",
		"1h,all:2h":       "another rule for all",
		"1h:1d,60m:2d":    "another rule for 1h",
		"1s:1m":           "at least 1m",
		"1d:1h":           "at least as long",
		"1d:forever":      "not forever",
		"1m:1d":           "1440 states",
	} {
		if _, err := ParseRetention(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}
