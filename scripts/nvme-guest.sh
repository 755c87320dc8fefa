#!/bin/sh
# The first process of the guest that test-nvme.sh boots. The kernel's command line sets $stage.
set -eu

if [ $$ != 1 ]; then
  echo "This formats drives, and runs only inside the guest of test-nvme.sh." >&2
  exit 2
fi

drive_512=0000:00:04.0
drive_4096=0000:00:05.0
memory_mib=56
# 16 KiB each: 50 MiB, twice the memory that the server has for objects.
keys=3200
# What a crash may lose is the blocks that were still being filled.
survivors_min=$((keys * 3 / 4))
rewritten_keys=100
# What start() runs the server through, to make it another user.
launcher=

set_up() {
  /bin/busybox --install -s /bin
  export PATH=/bin HOME=/root OPENSSL_CONF=/dev/null
  mkdir -p /proc /sys /dev /mnt /root /tmp /var/tmp /var/run /etc /home/cache
  chmod 755 /
  chmod 1777 /tmp /var/tmp
  printf '%s\n' root:x:0:0::/root:/bin/sh cache:x:100:100::/home/cache:/bin/sh >/etc/passwd
  printf '%s\n' root:x:0: cache:x:100: >/etc/group
  chown cache /home/cache
  # As the package's service runs: no capabilities, and no limit on locked memory.
  cat >/bin/as-cache <<'END'
#!/bin/sh
ulimit -l unlimited
HOME=/home/cache exec /bin/util-setpriv --reuid 100 --regid 100 --clear-groups "$@"
END
  chmod 755 /bin/as-cache
  mount -t proc proc /proc
  mount -t sysfs sysfs /sys
  mount -t devtmpfs devtmpfs /dev
  for module in /modules/*.ko; do insmod "$module"; done
  ip link set lo up
  eventually has_disk $drive_512
  eventually has_disk $drive_4096
}

finish() {
  tail -n 30 /log-* /output 2>/dev/null || true
  echo "stage failed"
  sleep 60
}

eventually() {
  for _ in $(seq 600); do
    if "$@" >/output 2>&1; then return; fi
    sleep 0.1
  done
  echo "never came true: $*"
  return 1
}

# refused TEXT COMMAND...: the command must fail and give this reason.
refused() {
  reason=$1
  shift
  if timeout 300 "$@" >/output 2>&1 || ! grep -qF -- "$reason" /output; then
    echo "not refused with \"$reason\": $*"
    return 1
  fi
}

# Keeps a file open until `release`. This shell must not hold it: each `timeout` leaves a watcher behind for up to
# a second, which would inherit the descriptor.
hold() {
  { sleep 3600 & } 4<"$1"
  holder=$!
}

release() {
  kill "$holder"
  wait "$holder" 2>/dev/null || true
}

disk() {
  echo "/dev/$(ripcache-vfio list | awk -v drive="$1" '$1 == drive { print $3 }')"
}

has_disk() {
  [ -b "$(disk "$1")" ]
}

say() {
  printf '%s\r\n' "$@" quit | nc 127.0.0.1 11211 | tr -d '\r'
}

is_ready() {
  kill -0 "$server" || exit 1
  say version | grep -q VERSION
}

# start DEVICE [FLAG...]
start() {
  device=$1
  shift
  $launcher ripcache -m $memory_mib -t 2 --set device_timeout=2m --device "$device" "$@" >>/log-server 2>&1 &
  server=$!
  eventually is_ready
}

stop() {
  kill "$server"
  wait "$server"
}

crash() {
  kill -KILL "$server"
  wait "$server" 2>/dev/null || true
}

# load PREFIX KEYS GENERATION --fill|--verify: fails on any value that is damaged or of another generation.
load() {
  ripcache-bench load --value-size 16K --connections 2 --timeout 120 --json \
    --prefix "$1" --keys "$2" --generation "$3" "$4" >/output 2>&1
}

# Of the last load.
hits() {
  sed -n 's/.*"hits":\([0-9]*\).*/\1/p' /output
}

# verify PREFIX KEYS GENERATION HITS_MIN WHEN
verify() {
  load "$1" "$2" "$3" --verify
  echo "$device, $5: $(hits) of $2 \"$1\" values came back, none wrong"
  [ "$(hits)" -ge "$4" ]
}

# has_metric PATTERN: of a whole line, without its labels.
has_metric() {
  wget -qO- http://127.0.0.1:9150/metrics | sed 's/device="[^"]*",number="[0-9]*",*//; s/{}//' >/log-metrics
  grep -qx "$1" /log-metrics
}

# QEMU's drives are always at 323 K, and test-nvme.sh gives one a warning.
# check_health RELIABILITY_WARNING HOW
check_health() {
  eventually has_metric "ripcache_drive_log_readable 1"
  for line in "temperature_celsius 50" "written_bytes_total [1-9][0-9]*000" "media_errors_total 0" \
    "critical_warning{warning=\"reliability\"} $1" 'critical_warning{warning="spare"} 0'; do
    grep -qx "ripcache_drive_$line" /log-metrics || { grep ^ripcache_drive_ /log-metrics && return 1; }
  done
  rm /log-metrics
  echo "$device: the health log is read $2"
}

hugepages_taken_mib() {
  awk '/HugePages_Total/ { total = $2 } /HugePages_Free/ { print (total - $2) * 2 }' /proc/meminfo
}

# After a load, the server must hold no more hugepages than it said at start-up.
check_hugepages() {
  stated=$(sed -n 's/.* up to \([0-9]*\) MiB of hugepages.*/\1/p' /log-server | tail -n 1)
  echo "$device: $(hugepages_taken_mib) MiB of hugepages are taken, and $stated MiB were stated"
  [ "$(hugepages_taken_mib)" -le "$stated" ]
}

is_unprivileged() {
  grep -q "^Uid:.100.100.100" "/proc/$server/status" && grep -q "^CapEff:.0*$" "/proc/$server/status"
}

check_the_binding_script() {
  disk=$(disk $drive_512)
  mke2fs "$disk" 4096 >/output
  mount -t ext4 "$disk" /mnt
  refused "is mounted on /mnt" ripcache-vfio bind $drive_512
  refused "in use" ripcache --device "$disk" --format
  # Now only the kernel knows that the file system is in use.
  hold /mnt
  umount -l /mnt
  refused "is claimed by the kernel" ripcache-vfio bind $drive_512
  release
  hold "$disk"
  refused "is open in a process" ripcache-vfio bind $drive_512
  release
  refused "is not an NVMe drive" ripcache-vfio bind 00:00.0
  echo "a drive that is mounted or in use is not bound"
}

check_the_doctor() {
  set -- -m $memory_mib -t 2 --device spdk:nvme:$drive_512
  refused "ripcache-vfio bind $drive_512" ripcache "$@"
  refused "ripcache-vfio bind $drive_512" ripcache doctor "$@"
  fix=$(grep -o 'sysctl vm.nr_hugepages=[0-9]*' /output)
  ripcache-vfio bind $drive_512
  refused "hugepages" ripcache "$@"
  $fix
  refused "holds other data" ripcache doctor "$@"
  ripcache doctor "$@" --format >/output
  refused "--format" ripcache "$@"
  echo "the doctor's fixes work, and a drive that holds a file system is not overwritten"
}

# fill_and_crash DRIVE RELIABILITY_WARNING
# Values of generation 0 are pushed to flash and then replaced, so that a stale one could come back.
fill_and_crash() {
  start "spdk:nvme:$1" --format
  load old: $rewritten_keys 0 --fill
  load cut: $rewritten_keys 0 --fill
  load key: $keys 0 --fill
  verify key: $keys 0 $keys "after the fill"
  check_hugepages
  refused "in use" ripcache-vfio unbind "$1"
  load old: $rewritten_keys 1 --fill
  crash
  start "spdk:nvme:$1"
  verify key: $keys 0 $survivors_min "after kill -9"
  verify old: $rewritten_keys 1 0 "after kill -9"
  check_health "$2" "through SPDK"
  load cut: $rewritten_keys 1 --fill
}

first_stage() {
  check_the_binding_script
  check_the_doctor
  ripcache-vfio bind $drive_4096
  echo "SPDK has the drives"
  fill_and_crash $drive_512 0
  sysctl -q vm.nr_hugepages=200
  refused "in use" ripcache -m $memory_mib -p 11212 --admin off --device spdk:nvme:$drive_512
  crash
  # This server is still running when the power goes.
  fill_and_crash $drive_4096 1
}

check_warm() {
  ripcache-vfio bind "$1" --user cache
  start "spdk:nvme:$1"
  verify key: $keys 0 $survivors_min "after the power cut"
  verify cut: $rewritten_keys 1 0 "after the power cut"
}

# Replacing values that are on flash makes the server use the drive.
has_failed() {
  load key: $rewritten_keys 1 --fill
  has_metric "ripcache_device_up 0" || return
  wget -qO- http://127.0.0.1:9150/health 2>&1 | grep -q " 503 "
}

# Reading values that are on flash makes the server notice.
is_stalled() {
  load key: $keys 0 --verify || exit 1
  has_metric "ripcache_device_stalled 1"
}

# A reset that had begun before the release stalls the drive once more. A wrong value ends the test at once.
is_back() {
  has_metric "ripcache_healthy 1" || return
  load key: $keys 0 --verify || exit 1
  [ "$(hits)" -ge $((survivors_min - 10)) ]
}

# check_a_stall QEMU_DRIVE COMMAND...: has test-nvme.sh stall the drive, and release it once the command succeeds.
check_a_stall() {
  drive=$1
  doomed=$(seq 1500 1509 | xargs printf 'key:%010d ')
  shift
  echo "stalling $drive"
  eventually is_stalled
  wget -qO- http://127.0.0.1:9150/health 2>&1 | grep -q " 503 "
  for key in $doomed; do say "delete $key"; done >/output
  grep -q DELETED /output
  say "set stalled 0 0 2" ok "get stalled" | grep -qx ok
  eventually "$@"
  echo "releasing $drive"
  eventually is_back
  echo "$device, after a stall: $(hits) of $keys values came back, none wrong"
  [ "$(say "get $doomed")" = END ]
  has_metric "ripcache_device_up 1"
  grep -E '^ripcache_(device_(stalls|retries|.*errors)|evictions)_total.* [1-9]' /log-metrics | tee /output
  # Nothing may have been lost.
  [ "$(grep -c -e errors -e evictions /output)" = 0 ]
}

# The IOMMU of this stage has 39 bits, for which SPDK by itself would take physical addresses.
check_a_plain_user() {
  launcher=as-cache
  $launcher ripcache doctor -m $memory_mib -t 2 --device spdk:nvme:$drive_4096 >/output || true
  grep -q "^ok .*narrow IOMMU" /output
  check_warm $drive_4096
  is_unprivileged
  check_hugepages
  load new: $rewritten_keys 0 --fill
  eventually has_metric "ripcache_drive_log_readable 1"
  stop
  launcher=
  echo "a plain user drives the drive behind a narrow IOMMU, and reads its health log"
}

check_physical_addresses() {
  # With the IOMMU hidden, only physical addresses are known to work.
  mount -t tmpfs tmpfs /sys/devices/virtual/iommu
  set -- -m $memory_mib -t 2 --device spdk:nvme:$drive_4096
  refused "needs physical addresses" as-cache ripcache "$@"
  refused "needs physical addresses" as-cache ripcache doctor "$@"
  start spdk:nvme:$drive_4096 -u cache
  is_unprivileged
  verify key: $keys 0 $survivors_min "with physical addresses and -u"
  check_hugepages
  stop
  umount /sys/devices/virtual/iommu
}

check_the_kernels_driver() {
  ripcache-vfio unbind $drive_4096
  eventually has_disk $drive_4096
  start "$(disk $drive_4096)"
  verify new: $rewritten_keys 0 $rewritten_keys "after an orderly stop, through the kernel's driver"
  check_health 1 "through the kernel"
  stop
  chown cache "$device"
  launcher=as-cache
  start "$device" --set device_timeout=2s
  launcher=
  eventually grep -q "health log: it takes CAP_SYS_ADMIN" /log-server
  has_metric "ripcache_drive_log_readable 0"
  eventually has_metric "ripcache_healthy 1"
  echo "a plain user is told why the kernel withholds the health log"
  # The kernel begins a reset by deleting the queues, at which QEMU stops until their throttled commands end.
  echo 600000 >"/sys/block/${device##*/}/queue/io_timeout"
  check_a_stall drive4096 true
  stop
}

second_stage() {
  sysctl -q vm.nr_hugepages=200
  # Now the buffers no longer fit in what SPDK's pools have to spare, so the workers map hugepages of their own.
  memory_mib=512
  check_a_plain_user
  check_physical_addresses
  memory_mib=56
  check_the_kernels_driver

  check_warm $drive_512
  crash
  start "$device" --set device_timeout=2s
  check_a_stall drive512 grep "Detected a timeout" /log-server
  # The write returns only when the server has let go of the drive.
  timeout 300 sh -c "echo 1 >/sys/bus/pci/devices/$drive_512/remove"
  eventually has_failed
  say "set pulled 0 0 2" ok "get pulled" | grep -qx ok
  stop
  echo "with its drive pulled, the server answers from memory and reports itself unhealthy"
}

trap finish EXIT
set_up
"${stage:?}_stage"
echo "stage passed"
sleep 60
