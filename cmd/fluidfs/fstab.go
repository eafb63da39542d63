package main

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// isMountCall reports whether the arguments are those that mount.fuse3 passes for
// a line of fstab: SOURCE DIR -o OPTIONS.
func isMountCall(root *cobra.Command, args []string) bool {
	return len(args) == 4 && args[2] == "-o" &&
		!slices.ContainsFunc(root.Commands(), func(c *cobra.Command) bool { return c.Name() == args[0] })
}

// newMountHelper is the whole program, for such a call.
func newMountHelper() *cobra.Command {
	return &cobra.Command{
		Use:                "fluidfs",
		DisableFlagParsing: true,
		RunE: func(cmd *cobra.Command, args []string) error {
			line, err := mountLine(args[0], args[1], args[3])
			if err != nil {
				return err
			}
			return startInBackground(cmd.Context(), line)
		},
	}
}

// idleOptions are for mount(8), or change nothing: a mount is always nosuid and
// nodev, and reads do not change access times.
var idleOptions = []string{
	"", "defaults", "auto", "noauto", "nofail", "_netdev", "comment", "user", "users", "nouser", "exec", "async",
	"suid", "nosuid", "dev", "nodev", "atime", "noatime", "nodiratime", "relatime", "default_permissions",
}

// mountLine turns a line of fstab into the arguments of fluidfs mount.
func mountLine(source, dir, options string) ([]string, error) {
	if !filepath.IsAbs(source) {
		return nil, fmt.Errorf("%q is not a data directory: write one first on the line, such as /var/lib/fluidfs", source)
	}
	mount, _, err := newRoot().Find([]string{"mount"})
	if err != nil {
		return nil, err
	}
	flags := mount.Flags()
	line := []string{"mount", "--data=" + source}
	for option := range strings.SplitSeq(options, ",") {
		name, value, hasValue := strings.Cut(option, "=")
		switch flag := flags.Lookup(strings.ReplaceAll(name, "_", "-")); {
		case slices.Contains(idleOptions, name), strings.HasPrefix(strings.ToLower(name), "x-"):
		case option == "rw": // mount(8) adds it by itself, so it must not undo a setting
		case option == "ro":
			line = append(line, "--read-only")
		case name == "remount":
			return nil, fmt.Errorf("the options of %q cannot change while it is mounted: unmount it, and mount it again", dir)
		case name == "noexec":
			return nil, fmt.Errorf("the option %q, which user implies, is not supported: add exec after it", name)
		case flag == nil || flag.Name == "data":
			return nil, fmt.Errorf("unknown mount option %q: the options are ro and the flags of fluidfs mount, such as cache-size=10G; put a value that has commas in a file, and name that with config=FILE", option)
		case hasValue:
			line = append(line, "--"+flag.Name+"="+value)
		case flag.NoOptDefVal == "":
			return nil, fmt.Errorf("the mount option %q needs a value: write %[1]s=VALUE", name)
		default:
			line = append(line, "--"+flag.Name)
		}
	}
	return append(line, "--", dir), nil
}
