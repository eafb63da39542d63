package main

import (
	"fmt"
	"strings"
	"testing"
)

func TestLinesOfFstab(t *testing.T) {
	for options, want := range map[string]string{
		"rw,_netdev,x-systemd.automount,dev,suid":    "[mount --data=/d -- /m]",
		"ro,allow_other,subdir=/a=b,only=/a,only=/b": "[mount --data=/d --read-only --allow-other --subdir=/a=b --only=/a --only=/b -- /m]",
		"config=/c.toml,cache_size=1G":               "--config=/c.toml --cache-size=1G",
		"uid=5":                                      `unknown mount option "uid=5"`,
		"data=/e":                                    "unknown mount option",
		"subdir":                                     "write subdir=VALUE",
		"rw,remount":                                 "mount it again",
		"noexec":                                     "add exec",
	} {
		if got := fmt.Sprint(mountLine("/d", "/m", options)); !strings.Contains(got, want) {
			t.Errorf("%s gives %s, want %s", options, got, want)
		}
	}
	if _, err := mountLine("none", "/m", "rw"); !strings.Contains(fmt.Sprint(err), "not a data directory") {
		t.Errorf("a source that is no path gives %v", err)
	}
	if isMountCall(newRoot(), []string{"mount", "/m", "-o", "ro"}) {
		t.Error("a command is taken for a data directory")
	}
}
